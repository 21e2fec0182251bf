"""MAT-files of the kinds that MATLAB writes, made without MATLAB."""

import struct

import numpy as np
import pytest


def element(kind, data, order="<"):
    return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(name, array_class, shape, parts, order="<", flags=0, nonzeros=0):
    """One variable, from ``(data type, numpy type, numbers)`` for each of its parts."""
    body = element(6, struct.pack(order + "II", array_class | flags, nonzeros), order)
    body += element(5, struct.pack(f"{order}{len(shape)}i", *shape), order)
    body += element(1, name.encode(), order)
    for kind, dtype, numbers in parts:
        body += element(kind, np.asarray(numbers, order + dtype).tobytes("F"), order)
    return element(14, body, order)


def write(path, variables, order="<"):
    mark = b"\0\1IM" if order == "<" else b"\1\0MI"
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + mark + b"".join(variables))
    return path


def opaque(classname, **properties):
    pytest.importorskip("matio")
    from matio.utils.matclass import MatlabOpaque

    return MatlabOpaque(properties, classname)


def fields(**values):
    record = np.empty((1, 1), dtype=[(name, object) for name in values])
    for name, value in values.items():
        record[0, 0][name] = value
    return record


def cells(rows):
    table = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(table.shape):
        table[i, j] = rows[i][j]
    return table


def numbers(values):
    return np.atleast_2d(values) + 0.0 if np.size(values) else np.zeros((0, 0))


def strings(names):
    return np.array(names, dtype=np.dtypes.StringDType()).reshape(-1, 1)


def model(kind, data, Ts=0, delays=None, inputs=(), outputs=(), **more):
    """An ``ss``, ``tf`` or ``zpk`` object with the private properties of the Control Toolbox."""
    third = {"Internal": []} if kind == "ss" else {"IO": 0}
    delays = {"Input": 0, "Output": 0, **third, **(delays or {})}
    delay = fields(**{name: numbers(lags) for name, lags in delays.items()})
    return opaque(
        kind,
        InputName_=strings(inputs) if inputs else numbers([]),
        OutputName_=strings(outputs) if outputs else numbers([]),
        Version_=numbers(23),
        Data_=opaque(f"ltipack.{kind}data", **data, Delay=delay, Ts=numbers(Ts)),
        **more,
    )


def ss(A, B, C, D, E=(), states=(), **options):
    data = {name: numbers(M) for name, M in zip("abcde", (A, B, C, D, E), strict=True)}
    return model("ss", data | ({"StateName": strings(states)} if states else {}), **options)


def tf(num, den, **options):
    tables = {"num": num, "den": den}
    data = {k: cells([[numbers(p) for p in row] for row in table]) for k, table in tables.items()}
    return model("tf", data, **options)


def zpk(z, p, k, **options):
    data = {"z": cells([[numbers(z).T]]), "p": cells([[numbers(p).T]]), "k": numbers(k)}
    return model("zpk", data, **options)


def save_objects(path, variables, version="v7"):
    pytest.importorskip("matio").save_to_mat(str(path), variables, version=version)
    return path


def object_array(objects, shape):
    from matio.utils.matclass import MatlabOpaqueArray

    class Writable(MatlabOpaqueArray):
        """mat-io takes an array of dtype object, inside an object, for a cell array."""

        class_alias = None

        def ravel(self, order):
            return cells([objects]).reshape(shape).ravel(order)

    return Writable(np.zeros(len(objects)).reshape(shape), objects[0].classname)


def model_array(models, shape):
    """One ``ss``, ``tf`` or ``zpk`` object with the data of several."""
    data = object_array([each.properties["Data_"] for each in models], shape)
    return opaque(models[0].classname, **models[0].properties | {"Data_": data})


def older(model, inputs):
    """The same model as the releases with the parent classes ``lti`` and ``dynamicsys`` save it."""
    from matio.utils.matclass import MatlabObject

    names = fields(InputName=cells([[np.array([name])] for name in inputs]), OutputName=numbers([]))
    lti = fields(Data=model.properties["Data_"], dynamicsys=MatlabObject(names, "dynamicsys"))
    return MatlabObject(fields(lti=MatlabObject(lti, "lti")), model.classname)


def ureal(name, nominal, plusminus):
    spread = numbers(plusminus)
    return opaque(
        "ureal", Name_=np.array([name]), NominalValue_=numbers(nominal), PlusMinus_=spread
    )


def ultidyn(name, shape, bound, kind="G"):
    sizes = {"IOSize_": numbers(shape), "Bound_": numbers(bound)}
    return opaque("ultidyn", Name_=np.array([name]), Type_=np.array([kind]), **sizes)


def uss(interconnection, blocks, **more):
    """``blocks`` lists each block with its offset and its transform."""
    wrappers = [
        opaque(
            "ltipack.LFTBlockWrapper",
            Data_=block,
            Size_=numbers(numbers(offset).shape),
            Offset_=numbers(offset),
            Transform_=numbers(transform),
        )
        for block, offset, transform in blocks
    ]
    listed = wrappers[0] if len(wrappers) == 1 else object_array(wrappers, (-1, 1))
    data = opaque("ltipack.lftdataSS", IC=interconnection.properties["Data_"], Blocks=listed)
    return opaque("uss", Data_=data, **more)
