function [K, CL, gamma, result] = robustl1_design(P, nmeas, ncon, varargin)
%ROBUSTL1_DESIGN Design a controller with robustl1, from MATLAB or Octave.
%   [K, CL, GAMMA, RESULT] = ROBUSTL1_DESIGN(P, NMEAS, NCON) minimizes the peak-to-peak gain
%   GAMMA of CL = lft(P, K). No controller does better than RESULT.lower_bound.
%
%   NMEAS and NCON are counts, or the names of the measurements and controls. K gets those names:
%       K = robustl1_design(P, {'angle', 'rate'}, 'torque');
%
%   Further arguments are the options of "python -m robustl1 --help", as names and values:
%       K = robustl1_design(P, 1, 1, 'dt', 0.1, 'tol', 1e-3, 'between_samples', true);
%       K = robustl1_design(P, 1, 1, 'design', 'equalized', 'order', 3);
%
%   It takes the first Python that has robustl1, of MATLAB's pyenv, python3, python and, on
%   Windows, py. To name another:
%       setenv('ROBUSTL1_PYTHON', '/path/to/python')

if mod(numel(varargin), 2) ~= 0
    error('robustl1:options', 'Options come in pairs of a name and a value.');
end
octave = exist('OCTAVE_VERSION', 'builtin') ~= 0;
P = ss(P);
if ~octave && hasdelay(P)
    if isct(P)
        error('robustl1:delay', 'P has a continuous-time delay. Sample it with c2d first.');
    end
    P = absorbDelay(P);  % ssdata would drop the delays
end
[A, B, C, D, Ts] = ssdata(P);
InputName = get(P, 'InputName');
OutputName = get(P, 'OutputName');

plant = [tempname() '.mat'];
design = [tempname() '.mat'];
list = [tempname() '.txt'];
cleanup = onCleanup(@() remove({plant, design, list}));
version = '-v7';
if octave
    version = '-text';  % its -v7 cuts short a name that is not ASCII
    save_precision(17, 'local');
end
save(version, plant, 'A', 'B', 'C', 'D', 'Ts', 'InputName', 'OutputName');

words = {plant, ['--output=' design], ['--nmeas=' signals(nmeas)], ['--ncon=' signals(ncon)]};
for k = 1:2:numel(varargin)
    words = [words, option(varargin{k}, varargin{k + 1})]; %#ok<AGROW>
end
write_lines(list, words);
[status, output] = run_python(find_python(), '-X utf8 -m robustl1 --arguments', list);
if status ~= 0
    error('robustl1:failed', '%s', output);
end
fprintf('%s', output);

saved = load(design);
model = @(s) ss(s.A, s.B, s.C, s.D, s.Ts);
K = model(saved.K);
if ~isnumeric(nmeas) && numel(cellstr(nmeas)) == size(K, 2)
    K.InputName = reshape(cellstr(nmeas), [], 1);
end
if ~isnumeric(ncon) && numel(cellstr(ncon)) == size(K, 1)
    K.OutputName = reshape(cellstr(ncon), [], 1);
end
CL = model(saved.CL);
gamma = saved.gamma;
result = saved.result;
end

function text = signals(value)
% A count, or names as the command knows them: python-control allows no dots.
if isnumeric(value)
    text = strtrim(sprintf('%.17g ', value));
    return
end
names = strrep(reshape(cellstr(value), 1, []), '.', '_');
if any([names{:}] == ',')
    error('robustl1:options', 'Signal names cannot hold commas. List several as {''a'', ''b''}.');
end
text = strjoin(names, ',');
if all(isstrprop(text, 'digit'))
    error('robustl1:options', 'The signal name "%s" reads as a count. Rename it.', text);
end
end

function words = option(name, value)
flag = ['--' strrep(char(name), '_', '-')];
if islogical(value) || strcmp(flag, '--between-samples')
    words = repmat({flag}, 1, double(isequal(value, true)));
    if ~isequal(value, true) && ~isequal(value, false)
        error('robustl1:options', '%s must be true or false.', char(name));
    end
    return
end
if isnumeric(value)
    values = arrayfun(@(x) sprintf('%.17g', x), value(:)', 'UniformOutput', false);
else
    values = reshape(cellstr(value), 1, []);
end
if any(strcmp(flag, {'--structure', '--blocks'}))
    values = strsplit(strtrim(strjoin(values, ' ')));
    if any(strncmp(values, '-', 1))
        error('robustl1:options', 'No value of %s starts with a minus sign.', char(name));
    end
    words = [{flag}, values];
else
    words = {[flag '=' strjoin(values, ' ')]};
end
end

function write_lines(file, words)
% The arguments go through a file, so that no shell reads them.
if any([words{:}] == 10 | [words{:}] == 13)
    error('robustl1:options', 'A name or a value holds a line break. Remove it.');
end
id = fopen(file, 'w');
if id < 0
    error('robustl1:failed', '%s cannot be written.', file);
end
fwrite(id, unicode2native(sprintf('%s\n', words{:}), 'UTF-8'));
fclose(id);
end

function python = find_python()
python = getenv('ROBUSTL1_PYTHON');
if ~isempty(python)
    return
end
candidates = {'python3', 'python'};
if ispc()
    candidates = {'python', 'py', 'python3'};  % python3 often only opens the Microsoft Store
end
if exist('OCTAVE_VERSION', 'builtin') == 0 && exist('pyenv') ~= 0 %#ok<EXIST>
    environment = pyenv();
    candidates = [{char(environment.Executable)}, candidates];
end
probe = '-c "import importlib.util, sys; sys.exit(not importlib.util.find_spec(sys.argv[1]))"';
for k = 1:numel(candidates)
    python = candidates{k};
    if ~isempty(python) && run_python(python, probe, 'robustl1') == 0
        return
    end
end
error('robustl1:python', ['No Python with robustl1 was found. Install it, or name the right ' ...
                          'one with setenv(''ROBUSTL1_PYTHON'', ''/path/to/python'').']);
end

function [status, output] = run_python(python, fixed, argument)
% Both paths reach the shell as variables, whose values it takes as text.
setenv('ROBUSTL1_PROGRAM', python);
setenv('ROBUSTL1_ARGUMENT', argument);
if ispc()
    command = ['"%ROBUSTL1_PROGRAM%" ' fixed ' "%ROBUSTL1_ARGUMENT%" 2>&1'];
else
    command = ['"$ROBUSTL1_PROGRAM" ' fixed ' "$ROBUSTL1_ARGUMENT" 2>&1'];
end
[status, output] = system(command);
setenv('ROBUSTL1_PROGRAM', '');
setenv('ROBUSTL1_ARGUMENT', '');
end

function remove(files)
for k = 1:numel(files)
    if exist(files{k}, 'file') && exist('OCTAVE_VERSION', 'builtin')
        unlink(files{k});  % delete would read [ and * in the path as a pattern
    elseif exist(files{k}, 'file')
        delete(files{k});
    end
end
end
