"""streamot route."""

from argparse import Namespace
from threading import Event

from ..pipeline.coordinates import Coordinates
from ..pipeline.writing import WritingRoutes
from ..solvers.router import Router
from ..storage.store import checkpoint_files, read_checkpoint
from .display import Display
from .points import gathered, output_for, write_rows


def main(options: Namespace, display: Display, stop: Event) -> int:
    wanted = Coordinates(options.columns, options.ignore or (), options.weights)
    support = gathered(options.support, wanted, options, stop, "stop")
    router = Router(support.table, support.weights, options.cost, options.slack)
    if options.checkpoint and checkpoint_files(options.checkpoint):
        # The router resumes with the checkpoint's quotas, and then switches to the new ones.
        earlier = read_checkpoint(options.checkpoint).settings.get("weights")
        if earlier is None or len(earlier) == len(router.loads):
            router.set_weights(earlier)
    output, rows = output_for(options, display, options.index_column), Coordinates(weights=options.row_weights)
    task = WritingRoutes(router, support.weights, options.index_column, rows, output)
    return write_rows(task, output, options, display, stop, row_weights=options.row_weights)
