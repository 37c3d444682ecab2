"""The command line. This module imports nothing heavy, so that `--help` is instant."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

from .. import __version__
from ..errors import InputError
from .flag_values import (
    count,
    count_or_duration,
    count_or_text,
    distances,
    function,
    holidays,
    name_or_names,
    names,
    number_or_duration,
    penalties,
    rules,
    span,
)

_SOURCES = """\
A SOURCE is a file, a folder, a quoted glob or a Delta table, here or at an address
such as s3://bucket/path; - for standard input; or kafka://host:port/topic. Files may
be CSV, JSON, Parquet, Arrow or Excel, and may be compressed. A topic takes
?start=earliest|latest|TIME&end=never|now|TIME&group=NAME|none, and timestamp=COLUMN
and key=COLUMN to add each message's own to its rows.

On a terminal, events are written for people. Otherwise standard output is JSON
Lines, ending with a summary.

exit status: 0 done, 1 an alarm under --fail-on-drift or --scheduled,
2 bad input or usage, 3 a crash"""

_SINKS = """\
A SINK is a file that ends in .csv, .tsv, .jsonl, .parquet or .arrow; - for JSON Lines
on standard output; or kafka://host:port/topic. Other columns pass through.

"""
_COSTS = ["sqeuclidean", "euclidean", "l1", "cosine"]

#: Options that may be given more than once.
REPEATABLE = ("events", "columns", "ignore", "categories", "unique", "exclude", "text", "prediction")
#: Options of which a file may give a list, or a table, that stands for one value with commas.
JOINED = ("key", "time_column", "min_distance", "max_loss", "unbalanced", "holidays")
#: A switch also has a --no- form, to override a file of options.
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction, "default": False}
#: A flag that takes a list of columns, and may be repeated.
_COLUMNS: dict[str, Any] = {"metavar": "A,B", "type": names, "action": "extend"}
_FIRST, _MODEL = "main options", "your model's performance"

Add: TypeAlias = Callable[..., None]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # A misplaced address may be a webhook's, whose path is a secret, or hold a login.
        message = re.sub(r"(\w+://)(?:[^/\s]*@)?([^/?\s']*)[^\s']*", r"\1\2...", message)
        raise InputError(f"{message} (see {self.prog} --help)")


class _Command:
    """A command's arguments, by the groups in which `--help` shows them. The `first` flags are shown before all."""

    def __init__(self, parser: argparse.ArgumentParser, first: str) -> None:
        self._parser, self._first = parser, first.split()
        self._groups = {_FIRST: parser.add_argument_group(_FIRST)}

    def argument(self, name: str, **options: Any) -> None:
        self._parser.add_argument(name, **options)

    def group(self, title: str) -> Add:
        def add(*flags: str, **options: Any) -> None:
            own = _FIRST if flags[0] in self._first or options.get("required") else title
            if own not in self._groups:
                self._groups[own] = self._parser.add_argument_group(own)
            self._groups[own].add_argument(*flags, **options)

        return add


def build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="streamot",
        description="Optimal transport on unbounded streams: solve and route, compare two streams, monitor for drift.",
        epilog="Start with: streamot demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"streamot {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, usage: str, summary: str, example: str, first: str = "", notes: str = "") -> _Command:
        own = commands.add_parser(
            name,
            usage=f"streamot {name} {usage}".strip(),
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}. For example:\n\n  streamot {name} {example}".strip(),
            epilog=notes or None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        return _Command(own, first)

    _solve(
        command(
            "solve",
            "SOURCE (--support POINTS | --points N | TABLE) -o MODEL [options]",
            "fit a transport model to a stream, or between two tables",
            "pixels.parquet --points 16 -o palette.model",
            first="--support --points --columns --epsilon",
            notes=_SOURCES,
        )
    )
    _transform(
        command(
            "transform",
            "SOURCE --model MODEL -o SINK [options]",
            "apply a transport model to each row",
            "pixels.parquet --model palette.model -o reduced.parquet",
            first="--match",
            notes=_SINKS + _SOURCES,
        )
    )
    _route(
        command(
            "route",
            "SOURCE --support POINTS -o SINK [options]",
            "send each row to one of a few points, under quotas",
            "orders.csv --support depots.csv --weights capacity -o routed.csv",
            first="--weights --columns --checkpoint",
            notes=_SINKS + _SOURCES,
        )
    )
    _compare(
        command(
            "compare",
            "SOURCE_X SOURCE_Y [options]",
            "measure optimal transport between two streams, and say what differs",
            "stable.parquet canary.parquet --standardize --report differences.html",
            first="--standardize --half-life --time-column --mass --report",
            notes=_SOURCES,
        )
    )
    _fit(
        command(
            "fit",
            "REFERENCE -o PROFILE [options]",
            "learn what is normal, and write it as a profile for monitor",
            "last-month.csv -o orders.profile --time-column ts --false-alarm-every 30d",
            first="--time-column --false-alarm-every --ignore",
        )
    )
    _monitor(
        command(
            "monitor",
            "SOURCE [options]",
            "watch a stream and report when and how it drifts",
            "today.csv --reference last-month.csv --alerts breaks",
            first="--reference --alerts --time-column --report --events --checkpoint",
            notes=_SOURCES,
        )
    )
    accept = command(
        "accept",
        "[COLUMN] --checkpoint DIR [--key KEY]",
        "declare a change the new normal, in a stopped or a running monitor",
        "price --checkpoint state",
    )
    accept.argument("column", metavar="COLUMN", nargs="?", help="default: every open incident")
    mute = command(
        "mute",
        "COLUMN --until WHEN --checkpoint DIR [--key KEY]",
        "raise no alarm about a column for a while",
        "price --until 2026-03-01 --checkpoint state",
    )
    mute.argument("column", metavar="COLUMN", help="it is still watched, and shown in the report")
    until = "a time, a duration such as 2d, or a number of rows; 0 ends a mute"
    mute.group(_FIRST)("--until", metavar="WHEN", type=count_or_text, required=True, help=until)
    for add in (accept.group(_FIRST), mute.group(_FIRST)):
        add("--checkpoint", metavar="DIR", required=True, help="the monitor's folder of checkpoints")
        add("--key", metavar="KEY", help="only in this key (default: in all)")
    inspect = command("inspect", "CHECKPOINT [options]", "show what a checkpoint or a profile holds", "state")
    inspect.argument("checkpoint", metavar="CHECKPOINT", help="a checkpoint file, or a folder of them")
    add = inspect.group(_FIRST)
    add("--history", action="store_true", help="show every checkpoint that the folder keeps")
    add("--report", metavar="FILE.html", help="write a monitor's report")
    command("compile", "", "compile the kernels now, as for a container image, so that no run has to", "")
    demo = command("demo", "[options]", "monitor a simulated shop with a daily cycle and two faults", "")
    demo.group(_FIRST)("--report", metavar="FILE.html", default="streamot-demo.html", help="default: %(default)s")
    return parser


def actions_of(parser: argparse.ArgumentParser) -> dict[str, list[argparse.Action]]:
    """Each command's arguments, which argparse has no public way to list."""
    [commands] = (each for each in vars(parser)["_actions"] if each.dest == "command")
    return {name: vars(each)["_actions"] for name, each in commands.choices.items()}


def _solve(command: _Command) -> None:
    command.argument("source", metavar="SOURCE", help="the rows to learn from")
    command.argument("other", metavar="TABLE", nargs="?", help="a second finite table: solve between the two")
    add = command.group("the problem")
    add("--support", metavar="POINTS", help="a table of points: fit the transport to them")
    add("--points", "--n-points", metavar="N", type=count, help="find N points of equal mass that summarise the rows")
    add("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    add("--epsilon", metavar="E", type=float, help="the regularisation; 0 needs --support (default: from the data)")
    add("--cost", choices=[*_COSTS, "dot"], help="the cost between a row and a point (default: sqeuclidean)")
    _outliers(add)
    add("--half-life", metavar="N", type=float, help="track a changing stream: a row counts half after N more")
    _coordinates(command, "the masses of the support's points, or of the second table's rows")
    add = command.group("the solver")
    add("--step", metavar="C", type=float, help="the paper's step size (default: it adapts to the data)")
    add("--method", choices=["auto", "sinkhorn", "sag"], help="between two tables (default: auto)")
    add("--tol", metavar="T", type=float, help="between two tables, the marginal error to reach (default: 0.001)")
    add("--max-passes", metavar="N", type=count, help="between two tables, the most passes (default: 10,000)")
    add("--every", metavar="N", type=count, default=100_000, help="rows between estimates (default: 100,000)")
    _seed(add)
    _checkpoints(command)


def _transform(command: _Command) -> None:
    command.argument("source", metavar="SOURCE", help="the rows to map")
    add = command.group("columns and matches")
    add("--model", metavar="MODEL", required=True, help="a file from solve or streamot.save, or a checkpoint folder")
    _writing(add)
    add("--match", **_SWITCH, help="add the index of each row's point, in place of mapping the row")
    add("--columns", **_COLUMNS, help="the coordinates, if the model has no column names")
    _seed(add)
    _checkpoints(command)


def _route(command: _Command) -> None:
    command.argument("source", metavar="SOURCE", help="the rows to route")
    add = command.group("routing")
    add("--support", metavar="POINTS", required=True, help="a table of the points, such as depots")
    _writing(add)
    add("--slack", metavar="N", type=float, default=25, help="the most rows ahead of a point's quota (default: 25)")
    add("--cost", choices=[*_COSTS, "dot"], default="euclidean", help="between a row and a point (default: euclidean)")
    _coordinates(command, "the support's column of quotas, which may change when a run resumes")
    _checkpoints(command)


def _compare(command: _Command) -> None:
    command.argument("x", metavar="SOURCE_X", help="the first stream, such as the control")
    command.argument("y", metavar="SOURCE_Y", help="the second stream, with the same columns")
    add = command.group("the problem")
    add("--standardize", **_SWITCH, help="accept any table, and measure its columns in standard deviations of x")
    half_life = "track changing streams: a row counts half after N more; with --time-column, also 2h"
    add("--half-life", metavar="N", type=number_or_duration, help=half_life)
    add("--epsilon", metavar="E", type=float, help="the regularisation (default: from the data)")
    add("--cost", choices=_COSTS, default="sqeuclidean", help="the cost between two rows (default: sqeuclidean)")
    _outliers(add)
    add = command.group("the solver")
    method = "Sinkhorn between sketches, SGD on random Fourier features, or whichever suits (default: auto)"
    add("--method", choices=["auto", "sketches", "features"], default="auto", help=method)
    add("--every", metavar="N", type=count, default=10_000, help="rows between estimates (default: 10,000)")
    add("--no-divergence", action="store_true", help="skip the debiased divergence")
    _seed(add)
    add = command.group("alarms")
    interval = "alarm when the streams differ, falsely once in N rows or in a duration (default: 2,500 half-lives)"
    add("--false-alarm-every", metavar="N", type=count_or_duration, help=interval)
    add("--min-distance", metavar="D", type=float, help="ignore differences under D standard deviations of x")
    add("--fail-on-drift", **_SWITCH, help="exit with status 1 after an alarm")
    _time(command, "a half-life that is a duration pairs the rows by them")
    _columns(command)
    _output(command)


def _fit(command: _Command) -> None:
    command.argument("reference", metavar="REFERENCE", help="a SOURCE of rows from when the data was healthy")
    command.group(_FIRST)("-o", "--output", metavar="PROFILE", required=True, help="the file to write")
    _monitor_settings(command)
    _reading(command)


def _monitor(command: _Command) -> None:
    command.argument("source", metavar="SOURCE", help="the rows to watch")
    add = command.group("jobs that run again")
    add("--reference", metavar="SOURCE", help="a profile, or rows of healthy data (default: the stream's first rows)")
    scheduled = "for cron or Airflow: reread corrected files, alarm if no file is new, exit 1 while in alarm"
    add("--scheduled", **_SWITCH, help=scheduled)
    add("--fail-on-drift", **_SWITCH, help="exit with status 1 after a new or an open alarm")
    add("--new-reference", **_SWITCH, help="resume although the reference has changed")
    _monitor_settings(command)
    command.group(_MODEL)("--labels", metavar="SOURCE", help="late labels, in the columns of --row-id and --target")
    _output(command)


def _monitor_settings(command: _Command) -> None:
    """The flags whose values a profile holds."""
    add = command.group("alarms")
    interval = "mean rows between alarms when nothing changes (default: 100,000); with --time-column, also 30d or 12h"
    add("--false-alarm-every", metavar="N", type=count_or_duration, default=100_000, help=interval)
    alerts = "breaks: only sudden, large faults, for paging; all (default): drift from the reference too"
    add("--alerts", choices=["all", "breaks"], default="all", help=alerts)
    settle = "a change that lasts N rows is its column's new normal; with --time-column, also 14d"
    add("--settle-after", metavar="N", type=count_or_duration, help=settle)
    distance = "ignore shifts under D standard deviations of the reference; or by column, as in price=0.5,age=1"
    add("--min-distance", metavar="D", type=distances, default=0.0, help=distance)
    add("--rules", metavar="JSON", type=rules, help="""what must hold, as in '{"price": {"min": 0}}'; or a file""")
    add("--unique", **_COLUMNS, help="columns of ids that should not repeat")
    add("--watch-volume", **_SWITCH, help="alarm when far more or fewer rows come than usual")
    _time(command, "daily, weekly and monthly cycles are then expected")
    days = "expect unusual data on a country's holidays, such as US or DE-BY, or on dates with commas"
    command.group("time")("--holidays", metavar="DAYS", type=holidays, help=days)
    _columns(command)
    add = command.group("columns")
    add("--categories", **_COLUMNS, help="columns of numbers that are labels")
    add("--text-examples", **_SWITCH, help="let whole texts into events, reports and saved state")
    add = command.group("the reference")
    add("--exclude", metavar="FROM/TO", type=span, action="append", help="leave these times or rows out of it")
    add("--warm-up", metavar="N", type=count, default=1000, help="its rows, if the stream gives it (default: 1,000)")
    after = "keep it (default), or relearn it from the stream"
    add("--after-drift", choices=["keep", "relearn"], default="keep", help=after)
    _seed(add)
    add = command.group("keys")
    add("--key", metavar="COLUMN", type=name_or_names, help="watch each value of this column, or of A,B, separately")
    add("--max-keys", metavar="N", type=count, default=10_000, help="the most keys (default: 10,000)")
    add("--expire-after", metavar="DURATION", help="forget a key that has been silent this long, such as 7d")
    add = command.group(_MODEL)
    add("--prediction", **_COLUMNS, help="a model's scores, predicted label or both")
    add("--target", metavar="COLUMN", help="the reference's true labels; alarms then say what they cost the model")
    add("--threshold", metavar="T", type=float, help="a score above this predicts the positive class (default: 0.5)")
    add("--max-loss", metavar="L", type=distances, help="alarm when accuracy or MAE is worse by L; or recall=0.05")
    add("--row-id", metavar="COLUMN", help="the id by which late labels find their rows")


def _writing(add: Add) -> None:
    add("-o", "--output", metavar="SINK", required=True, help="where the rows go")
    add("--index-column", metavar="NAME", default="index", help="for the point's number, from 0 (default: index)")


def _outliers(add: Add) -> None:
    add("--mass", metavar="SHARE", type=float, help="move only this share, such as 0.95, and leave outliers behind")
    unbalanced = "let masses change, under a KL penalty of weight R; or one for each side, as in 1,inf"
    add("--unbalanced", metavar="R", type=penalties, help=unbalanced)


def _seed(add: Add) -> None:
    add("--seed", metavar="N", type=count, default=0, help="for random numbers (default: 0)")


def _coordinates(command: _Command, weights: str) -> None:
    add = command.group("columns")
    add("--columns", **_COLUMNS, help="the coordinates (default: all numeric columns except ids)")
    add("--ignore", **_COLUMNS, help="numeric columns that are not coordinates")
    add("--weights", metavar="COLUMN", help=f"{weights} (default: equal)")
    add("--row-weights", metavar="COLUMN", help="the weights of the source's rows (default: 1)")


def _time(command: _Command, purpose: str) -> None:
    add = command.group("time")
    add("--time-column", metavar="NAME", type=name_or_names, help=f"the rows' times, or DATE,TIME: {purpose}")
    add("--time-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M' (default: detected)")
    add("--time-zone", metavar="ZONE", help="the zone of the rows' local time, such as Europe/Berlin")


def _columns(command: _Command) -> None:
    add = command.group("columns")
    add("--columns", **_COLUMNS, help="use only these columns")
    add("--ignore", **_COLUMNS, help="leave these columns out")
    add("--text", **_COLUMNS, help="columns of free text, to be read by their topics")
    add("--text-model", metavar="NAME", help="a model on Hugging Face, or a folder (default: a fast one for English)")


def _output(command: _Command) -> None:
    add = command.group("output")
    add("--report", metavar="FILE.html", help="write a report at the end, and every minute until then")
    add("--events", metavar="SINK", action="append", default=[], help="also send events to a file, topic or webhook")
    add("--silence", metavar="DURATION", help="report a source that sends nothing for this long, such as 10m")
    add("--metrics-port", metavar="PORT", type=int, help="serve Prometheus metrics, and the report at /report")
    add("--metrics-host", metavar="HOST", default="127.0.0.1", help="the address to serve them on (default: loopback)")
    _checkpoints(command)


def _checkpoints(command: _Command) -> None:
    add = command.group("checkpoints")
    add("--checkpoint", metavar="DIR", help="save progress here, and resume from it")
    add("--checkpoint-rows", metavar="N", type=count, default=1_000_000, help="save every N rows (default: 1,000,000)")
    add("--checkpoint-seconds", metavar="T", type=float, default=30, help="and every T seconds (default: 30)")
    add("--keep-checkpoints", metavar="N", type=count, default=3, help="how many to keep; 0 keeps all (default: 3)")
    _reading(command)


def _reading(command: _Command) -> None:
    command.group(_FIRST)("--config", metavar="FILE.toml", help="a file with any of these options; flags override it")
    add = command.group("reading")
    errors = "at a bad row: stop (default), or skip and count (default with --key)"
    add("--on-error", choices=["stop", "skip"], help=errors)
    add("--follow", action=argparse.BooleanOptionalAction, help="wait for more data (default: only from Kafka)")
    add("--encoding", metavar="NAME", help="of text files, such as cp1251 (default: detected)")
    add("--delimiter", metavar="C", type=_delimiter, help="of CSV files (default: detected)")
    add("--decimal", metavar="C", help="the decimal mark, . or , (default: detected)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether CSV files have one (default: detected)")
    add("--sheet", metavar="NAME", help="of an Excel workbook (default: the first with a table)")
    add("--accept-gaps", **_SWITCH, help="go on although unread rows of a topic or a Delta table are gone")

    add = command.group("Kafka")
    add("--kafka-config", metavar="FILE", help="client properties, for TLS and SASL")
    add("--decoder", metavar="MODULE:NAME", type=function, help="your function from a message's bytes to rows")
    add("--schema-registry", metavar="URL", help="for Avro and JSON Schema in Confluent's framing")


def _delimiter(text: str) -> str:
    return "\t" if text in ("tab", "\\t") else text
