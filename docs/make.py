"""Rewrites the generated parts of the manual: its reference, its tables and its figures."""

import inspect
import re
import tempfile
import textwrap
from pathlib import Path

import click
import docstring_parser
from matplotlib.figure import Figure

import queuesweep as qs
from queuesweep import limits
from queuesweep.cli.catalogue import shipped_studies
from queuesweep.cli.main import cli, outcome
from queuesweep.errors import byte_size
from queuesweep.kernels.solvers.banded.distribution import MOST_KEPT_DOUBLES
from queuesweep.kernels.solvers.banded.doubling import WIDEST_FOR_DOUBLING
from queuesweep.kernels.solvers.bursty.limits import MOST_PHASES, WIDEST_BAND
from queuesweep.kernels.solvers.erlang.rates import LARGEST_CENSUS
from queuesweep.kernels.solvers.transient.following import MOST_CELLS
from queuesweep.models import MODELS
from queuesweep.models.chains.definition import Chain
from queuesweep.models.status import STATUSES
from queuesweep.parameters.families import FAMILIES
from queuesweep.report.reference import measure_table, parameter_table

DOCS = Path(__file__).parent
# Each figure's study, and its options for `queuesweep plot`.
FIGURES = {
    "call-centre": ("call-centre", ""),
    "cell-link": ("cell-link", ""),
    "help-desk": ("help-desk", ""),
    "link-sizing": ("link-sizing", ""),
    "staffing": ("staffing", ""),
    "heat-map": ("manhattan-street", "--heatmap --x N --y p --col L --sel s=0.4"),
    "recursion-table": ("recursion-table", ""),
    "manhattan-street": ("manhattan-street", ""),
    "service-laws": ("service-laws", ""),
    "concentrator-1-rejection": (
        "concentrator-1-rejection",
        "-m overflow,overflow_infinite --range 1e-10 2",
    ),
    "concentrator-2-states": ("concentrator-2-states", "--linear"),
    "concentrator-3-length": ("concentrator-3-length", "--linear"),
    "concentrator-4-delay": ("concentrator-4-delay", ""),
    "concentrator-5-inputs": ("concentrator-5-inputs", "--range 1e-10 2"),
    "tandem-positions": ("tandem-positions", "-m throughput"),
    "tree": ("tree", "--log"),
    "line": ("line", "--sel state=0:20"),
}


def table(rows, code_column=0):
    header, *body = rows
    lines = [
        header,
        ["---"] * len(header),
        *(
            [f"`{cell}`" if at == code_column else cell for at, cell in enumerate(row)]
            for row in body
        ),
    ]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def model(name):
    return f"{table(parameter_table(MODELS[name]))}\n{table(measure_table(MODELS[name]))}"


def statuses():
    return table(
        [("value", "name", "meaning"), *((code, *meaning) for code, meaning in STATUSES.items())],
        code_column=1,
    )


def commands():
    sections = []
    for name, command in cli.commands.items():
        arguments = [
            item.metavar or item.name.upper()
            for item in command.params
            if isinstance(item, click.Argument)
        ]
        options = [
            (", ".join(item.opts + item.secondary_opts), item.help)
            for item in command.params
            if isinstance(item, click.Option)
        ]
        about, _, example = inspect.cleandoc(command.help).partition("\n\n\b\n")
        parts = [f"## {' '.join([name, *arguments])}\n", f"{about}\n"]
        if example:
            parts.append(f"```sh\n{example}\n```\n")
        if options:
            parts.append(table([("option", "meaning"), *options]))
        sections.append("\n".join(parts))
    return "\n".join(sections)


def public_objects():
    """Every public name, each followed by the public methods of its class, if it is one."""
    for name in sorted(qs.__all__, key=str.casefold):
        value = getattr(qs, name)
        yield name, value
        if value is qs.chain:  # its class has no public name, but this method is for users
            yield "Chain.measure", Chain.measure
        for member in vars(value) if inspect.isclass(value) else ():
            if not member.startswith("_") and callable(method := getattr(value, member)):
                yield f"{name}.{member}", method


def arguments_of(value):
    """The parameters of a call, without `self` and without their annotations."""
    if inspect.isclass(value) and issubclass(value, Exception):
        return []
    parameters = inspect.signature(value).parameters.values()
    return [item.replace(annotation=item.empty) for item in parameters if item.name != "self"]


def parsed_docstring(value):
    return docstring_parser.parse(value.__doc__ or "", docstring_parser.DocstringStyle.NUMPYDOC)


def bullets(title, items):
    """A titled list of (name, type, description), or nothing if there are no items."""
    lines = []
    for name, kind, description in items:
        label = f"`{name}` ({kind})" if name and kind else f"`{name or kind}`"
        lines.append(textwrap.indent(f"- {label}: {description}", "  ").lstrip())
    return [f"**{title}**", "\n".join(lines)] if lines else []


def reference_entry(name, value):
    doc, signature = parsed_docstring(value), inspect.Signature(arguments_of(value))
    parts = [f"{'###' if '.' in name else '##'} {name}"]
    if signature.parameters:
        call = textwrap.fill(f"{name}{signature}", 100, subsequent_indent=" " * 4)
        parts.append(f"```text\n{call}\n```")
    parts += filter(None, [doc.short_description, doc.long_description])
    for title, section in (("Parameters", "param"), ("Attributes", "attribute")):
        items = [item for item in doc.params if item.args[0] == section]
        parts += bullets(title, [(i.arg_name, i.type_name, i.description) for i in items])
    parts += bullets(
        "Returns", [(i.return_name, i.type_name, i.description) for i in doc.many_returns]
    )
    for title in ("Raises", "Warns"):
        items = [item for item in doc.raises if item.args[0] == title.lower()]
        parts += bullets(title, [(None, i.type_name, i.description) for i in items])
    for item in doc.meta:
        if item.args[0] in ("notes", "see_also", "references"):
            parts += [f"**{item.args[0].replace('_', ' ').capitalize()}**", item.description]
    # The parser cannot tell an example's output from the prose after it, so the text is kept whole.
    examples = inspect.cleandoc(value.__doc__ or "").partition("Examples\n--------\n")[2]
    for at, paragraph in enumerate(examples.split("\n\n") if examples else []):
        parts += ["**Examples**"] if at == 0 else []
        parts.append(f"```pycon\n{paragraph}\n```" if paragraph.startswith(">>>") else paragraph)
    return "\n\n".join(parts) + "\n"


def reference():
    entries = dict(public_objects())
    links = ", ".join(f"[`{name}`](#{name.lower()})" for name in entries if "." not in name)
    contents = textwrap.fill(links, 100) + "\n"
    return "\n".join([contents, *(reference_entry(*entry) for entry in entries.items())])


def limit_table():
    rows = {
        "values on an axis": limits.AXIS_LENGTH,
        "`num` on a log axis of whole numbers": limits.ROUNDED_AXIS,
        "characters in the name of an axis": 200,
        "dimensions of a grid": limits.DIMENSIONS,
        "size of a result": byte_size(limits.RESULT_BYTES),
        "shards": limits.SHARDS,
        "N, and a count in a trace": limits.CAPACITY,
        "N for delay measures and the tandem's distributions": limits.DETAILED_CAPACITY,
        "the line behind `mmc`'s waits, delays and abandonment": limits.WAITING_ROOM,
        "K and L, unless inf": limits.SERVERS,
        "`mmc`'s number in service, with `K = inf`": LARGEST_CENSUS,
        "a concentrator's load": limits.LOAD,
        "entries in a law or profile": limits.LAW_LENGTH,
        "entries in all the laws of one parameter or file": limits.LAW_ENTRIES,
        **{
            f"the mean of a {FAMILIES[name].__name__} law": FAMILIES[name].kinds["mean"].high
            for name in ("poisson", "geometric")
        },
        "phases of a process or of your own chain": limits.PHASES,
        "pairs of an arrival phase and a capacity phase": MOST_PHASES,
        "band of `link` and `pool`: phases × (largest rise + largest fall)": WIDEST_BAND,
        "the same, for `N = inf`": WIDEST_FOR_DOUBLING,
        "for a `distribution`: levels × phases² × (largest fall + 1)": MOST_KEPT_DOUBLES,
        "your own chain's phases² × the levels that its moves span": 2**23,
        "slots of a trace": limits.TRACE_SLOTS,
        "requests in a log": limits.LOG_REQUESTS,
        "steps of a schedule, and intervals": limits.STEPS,
        "steps of a roster": limits.ROSTER_STEPS,
        "horizon, in slots": limits.HORIZON_SLOTS,
        "over time: states with mass × the moves and sums of each": MOST_CELLS,
        "time that a trace or a log spans, between the years 1700 and 2250": "285 years",
        "phases of a fit": 64,
        "links in a tree": limits.NODES,
        "length of `state`": limits.STATES,
        "length of `state` in a tree": limits.TREE_STATES,
        "a delay or deadline, in slots": limits.DELAY_SLOTS,
        "simulated steps": limits.SIMULATED_SLOTS,
        "size of a study file": byte_size(limits.STUDY_FILE_BYTES),
        "size of a data file, also once unpacked": byte_size(limits.DATA_FILE_BYTES),
        "rows above a table's header": limits.TITLE_ROWS,
        "rows of a printed table, without `--csv`": 100_000,
        "rows of an exported workbook": 2**20 - 1,
        "columns of an exported workbook": 2**14,
        "characters in a formula": limits.FORMULA_LENGTH,
        "nested brackets in a formula": limits.FORMULA_DEPTH,
        "formulas built on one another": limits.FORMULA_CHAIN,
        "an exponent in a formula": limits.FORMULA_EXPONENT,
    }
    return table(
        [
            ("what", "at most"),
            *(
                (what, most if isinstance(most, str) else f"{most:,}")
                for what, most in rows.items()
            ),
        ],
        None,
    )


def regenerated(text):
    makers = {
        "model": model,
        "statuses": statuses,
        "commands": commands,
        "limits": limit_table,
        "reference": reference,
    }

    def filled(found):
        maker, *arguments = found[2].split()
        return found[1] + makers[maker](*arguments) + found[3]

    return re.sub(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", filled, text, flags=re.DOTALL)


def draw_slot(path):
    arrive, lose = ("a arrive", "#cfe3f5"), ("any above N\nare lost", "#f6d5d1")
    orders = {
        "sync = false": (arrive, ("d of the n + a\nleave", "#d6ecd2"), lose),
        "sync = true": (("d of the n\nleave", "#d6ecd2"), arrive, lose),
    }
    figure = Figure(figsize=(8, 2.5), layout="constrained")
    axes = figure.subplots()
    for height, (name, events) in zip((1, 0), orders.items(), strict=True):
        axes.annotate("", (4, height), (0, height), arrowprops={"arrowstyle": "->"})
        axes.text(-0.1, height, name, ha="right", va="center", family="monospace")
        for place, (text, colour) in enumerate(events):
            axes.text(
                0.8 + 1.2 * place,
                height,
                text,
                ha="center",
                va="center",
                bbox={"boxstyle": "round,pad=0.5", "fc": colour},
            )
    for place, text in (
        (0, "boundary:\nn present"),
        (4, "next boundary:\nmin(n + a − d, N) present"),
    ):
        axes.plot([place, place], [-0.45, 1.45], "k--", linewidth=1)
        axes.text(place, 1.5, text, ha="center", va="bottom")
    axes.set(xlim=(-1, 4.8), ylim=(-0.5, 2.1))
    axes.axis("off")
    figure.savefig(path, dpi=130)


def main():
    for page in DOCS.rglob("*.md"):
        page.write_text(regenerated(page.read_text(encoding="utf-8")), encoding="utf-8")
    draw_slot(DOCS / "figures/slot.png")
    with tempfile.TemporaryDirectory() as folder:
        for name, (study, options) in FIGURES.items():
            result = qs.Study.load(shipped_studies()[study]).run(f"{folder}/{study}.nc").path
            if outcome(["plot", str(result), "-o", f"{DOCS}/figures/{name}.png", *options.split()]):
                raise SystemExit(1)


if __name__ == "__main__":
    main()
