"""Running exported C: a driver with the readings built in, which prints the state after each step."""

import shutil
import subprocess

import numpy as np
import pytest

needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]


def literal(number):
    return f"{float(number):.9e}f" if np.isfinite(number) else "NAN"


def driver(series, call=None, name="filter"):
    """Each of `series` is `[time, k]`, and one argument of the step."""
    tables = [
        f"static const float a{index}[][{rows[0].size}] = {{"
        + ",".join("{" + ",".join(map(literal, row.ravel())) + "}" for row in rows)
        + "};"
        for index, rows in enumerate(map(np.asarray, series))
    ]
    call = call or f"{name}_step(&state, {', '.join(f'a{index}[t]' for index in range(len(series)))})"
    return "\n".join(
        [
            f'#include <math.h>\n#include <stdio.h>\n#include "{name}.h"',
            *tables,
            f"int main(void) {{ static {name}_state state; {name}_init(&state);",
            "const int n = sizeof state.mean / sizeof(float);",
            f'for (int t = 0; t < {len(series[0])}; t++) {{ printf("%d", {call});',
            'for (int i = 0; i < n; i++) printf(" %.9g", (double)state.mean[i]);',
            'for (int i = 0; i < n * n; i++) printf(" %.9g", (double)state.covariance[i / n][i % n]);',
            'printf("\\n"); } return 0; }\n',
        ]
    )


def parsed(output):
    """What each step returned, the means, and the covariances."""
    rows = np.array([line.split() for line in output.splitlines()], float)
    size = int(np.sqrt(rows.shape[1] - 1))
    return rows[:, 0], rows[:, 1 : 1 + size], rows[:, 1 + size :].reshape(-1, size, size)


def run_on_host(folder, series, call=None, name="filter"):
    (folder / "main.c").write_text(driver(series, call, name))
    subprocess.run(["cc", *STRICT, "main.c", f"{name}.c", "-lm", "-o", "main"], cwd=folder, check=True)
    return parsed(subprocess.run([folder / "main"], capture_output=True, text=True, check=True).stdout)
