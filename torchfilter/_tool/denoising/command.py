"""`torchfilter denoise`."""

import sys
from argparse import Namespace

from ..._files import check_writable, default_output, read_recording
from ..flags import read_options, say_what_was_understood
from ..paths import check_paths
from .denoiser import Denoiser


def denoise(options: Namespace) -> None:
    choices = options.causal, options.keep_outliers, options.longest_burst, options.period, options.angles
    denoiser = Denoiser(*choices, options.model, print, _warn)
    guess_time = denoiser.timed and not options.no_time
    columns = options.columns or list(denoiser.saved)
    recording = read_recording(options.input, columns, options.time, options.group, read_options(options), guess_time)
    output = options.output or default_output(options.input, recording.table)
    written = {"--output": output, "--plot": options.plot, "--save-model": options.save_model}
    check_paths({"the input": options.input, "--model": options.model}, written)
    check_writable(output, len(recording.times))
    say_what_was_understood(recording)
    denoiser.run(recording, bool(columns), output, options.plot, options.save_model)
    print("wrote", ", ".join(str(path) for path in written.values() if path))


def _warn(message: str) -> None:
    print("torchfilter: warning:", message, file=sys.stderr)
