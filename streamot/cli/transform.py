"""streamot transform."""

from argparse import Namespace
from threading import Event

from ..pipeline.applying import Transforming
from ..pipeline.coordinates import Coordinates
from ..pipeline.writing import WritingImages
from ..storage.state import digest
from ..storage.store import read_checkpoint
from .display import Display
from .points import output_for, write_rows


def main(options: Namespace, display: Display, stop: Event) -> int:
    stored = read_checkpoint(options.model)
    context = {"model file": digest([stored.settings, stored.state]), "match": options.match, "seed": options.seed}
    transforming = Transforming(stored.model(), options.match, options.index_column, Coordinates(options.columns))
    output = output_for(options, display, options.index_column if options.match else None)
    return write_rows(WritingImages(transforming, options.seed, output), output, options, display, stop, **context)
