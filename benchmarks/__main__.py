"""Run all benchmarks, or the named groups, on one core, and print the ratios."""

import os
import sys
import warnings


def main():
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from benchmarks import (  # after NumPy's settings
        clustered,
        everyday,
        scale,
        speed,
        waits,
    )

    warnings.simplefilter("ignore")
    missed = 0
    for group in [
        *speed.GROUPS,
        *everyday.GROUPS,
        *clustered.GROUPS,
        *waits.GROUPS,
        scale.scale,
    ]:
        for row in group() if group.__name__ in sys.argv or len(sys.argv) == 1 else ():
            target = f"{'<=' if row.ceiling else '>='} {row.target:g}"
            verdict = "ok" if row.holds else "MISSED"
            print(
                f"{row.job:<48}{row.figure:>9.4g} {target:<9}{verdict:<7}{row.detail}",
                flush=True,
            )
            missed += not row.holds
    return missed


if __name__ == "__main__":
    sys.exit(main())
