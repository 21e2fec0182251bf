function [K, CL, gamma, result] = robustl1_design(P, nmeas, ncon, varargin)
%ROBUSTL1_DESIGN Design a controller with robustl1, from MATLAB or Octave.
%   [K, CL, GAMMA, RESULT] = ROBUSTL1_DESIGN(P, NMEAS, NCON) minimizes the peak-to-peak gain
%   GAMMA of CL = lft(P, K). No controller does better than RESULT.lower_bound.
%
%   Further arguments are the options of "python -m robustl1 --help", as names and values:
%       K = robustl1_design(P, 1, 1, 'dt', 0.1, 'tol', 1e-3);
%       K = robustl1_design(P, 1, 1, 'design', 'equalized', 'order', 3);
%
%   If "python3" is not the Python that has robustl1, name the right one first:
%       setenv('ROBUSTL1_PYTHON', '/path/to/python')

python = getenv('ROBUSTL1_PYTHON');
if isempty(python)
    python = 'python3';
end

P = ss(P);
if exist('OCTAVE_VERSION', 'builtin') == 0 && hasdelay(P)
    if isct(P)
        error('robustl1:delay', 'P has a continuous-time delay. Sample it with c2d first.');
    end
    P = absorbDelay(P);  % ssdata would drop the delays
end
[A, B, C, D, Ts] = ssdata(P);

plant = [tempname() '.mat'];
design = [tempname() '.mat'];
cleanup = onCleanup(@() remove({plant, design}));
save('-v7', plant, 'A', 'B', 'C', 'D', 'Ts');

command = sprintf('"%s" -m robustl1 "%s" --nmeas %d --ncon %d -o "%s"', ...
                  python, plant, nmeas, ncon, design);
for k = 1:2:numel(varargin)
    value = varargin{k + 1};
    if ~ischar(value)
        value = sprintf('%.17g ', value);
    end
    command = [command ' --' strrep(varargin{k}, '_', '-') ' ' value]; %#ok<AGROW>
end
[status, output] = system([command ' 2>&1']);
if status ~= 0
    error('robustl1:failed', '%s', output);
end
fprintf('%s', output);

saved = load(design);
model = @(s) ss(s.A, s.B, s.C, s.D, s.Ts);
K = model(saved.K);
CL = model(saved.CL);
gamma = saved.gamma;
result = saved.result;
end

function remove(files)
for k = 1:numel(files)
    if exist(files{k}, 'file')
        delete(files{k});
    end
end
end
