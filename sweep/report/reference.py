"""Describes a model from its declaration, for `queuesweep models` and the manual."""

from queuesweep.models.declaration import REQUIRED, Model, Parameter

TableRows = list[tuple[str, ...]]


def _default(parameter: Parameter) -> str:
    if parameter.default is None:
        return "optional"
    return "required" if parameter.default is REQUIRED else str(parameter.default).lower()


def parameter_table(model: Model) -> TableRows:
    rows = [(p.name, p.long_name, p.kind.allowed, _default(p)) for p in model.parameters]
    return [("parameter", "meaning", "allowed", "default"), *rows]


def measure_table(model: Model) -> TableRows:
    rows: TableRows = [("measure", "meaning", "units", "notes")]
    for measure in model.measures:
        notes = [
            *["default"] * (measure.name in model.defaults),
            *(f"by {dim.name}" for dim in (*model.dims, *measure.dims)),
            *(f"needs {name}" for name in measure.needs),
            *(f"no {name}" for name in measure.excludes),
            *(f"{name} ≤ {kind.high:,}" for name, kind in measure.narrows.items()),
            *["not simulated"] * (not measure.simulated),
        ]
        rows.append(
            (
                measure.name,
                measure.long_name,
                "" if measure.units == "1" else measure.units,
                ", ".join(notes),
            )
        )
    return rows
