"""`torchfilter denoise`."""

import sys
from argparse import Namespace
from contextlib import ExitStack

from ..._files import atomic_path, check_writable, default_output, read_recording, write_with_columns
from ..flags import read_options, say_what_was_understood
from ..plotting import MOST_PANELS
from .job import Job, added_columns, check_paths
from .picture import plot_cleaned
from .storing import save_models


def denoise(options: Namespace) -> None:
    choices = options.causal, options.keep_outliers, options.longest_burst, options.period, options.angles
    job = Job(*choices, options.model, print, _warn)
    guess_time = job.timed and not options.no_time
    columns = options.columns or list(job.saved)
    recording = read_recording(options.input, columns, options.time, options.group, read_options(options), guess_time)
    output = options.output or default_output(options.input, recording.table)
    written = {"--output": output, "--plot": options.plot, "--save-model": options.save_model}
    check_paths({"the input": options.input, "--model": options.model}, written)
    check_writable(output, len(recording.times))
    say_what_was_understood(recording)
    cleaned, models, parts = job.run(recording, were_named=bool(columns))
    with ExitStack() as files:
        write_with_columns(files.enter_context(atomic_path(output)), recording, added_columns(cleaned))
        if options.plot:
            plot_cleaned(files.enter_context(atomic_path(options.plot)), recording, cleaned, parts)
        if options.save_model:
            save_models(files.enter_context(atomic_path(options.save_model)), models, recording.time is not None)
    print("wrote", ", ".join(str(path) for path in written.values() if path))
    if options.plot and len(parts) > MOST_PANELS:
        print(f"the plot shows the first {MOST_PANELS} columns")


def _warn(message: str) -> None:
    print("torchfilter: warning:", message, file=sys.stderr)
