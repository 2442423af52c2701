"""Run the paper's two examples, draw its five figures and write down what was measured."""

import argparse
import itertools

import jax
from tqdm import tqdm

from benchmarks import page
from benchmarks.paper import figures, regression, selection, tables

SIZES, STEPS = [(300, 3000), (400, 5000)], 300
QUICK_SIZES, QUICK_STEPS = [(30, 300), (40, 500)], 200


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small problems, written to build/")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    sizes, steps = (QUICK_SIZES, QUICK_STEPS) if quick else (SIZES, STEPS)
    folder = page.ROOT / ("build/paper" if quick else "docs")
    (folder / "figures").mkdir(parents=True, exist_ok=True)

    results = []
    progress = tqdm(
        list(itertools.product(sizes, regression.MODULI, (False, True))), unit="problem"
    )
    for size, case, correlated in progress:
        setting = regression.Setting(case, *size, correlated)
        progress.set_description(f"Case {case}, {setting.data}")
        results.append(regression.measure(setting, steps, progress.set_postfix_str))
    without, with_tikhonov = (
        [selection.trace(case, tikhonov) for case in selection.CASES] for tikhonov in (False, True)
    )

    files = [folder / f"figures/paper-{number}.png" for number in range(1, 6)]
    figures.draw_regression([results[0:2]], files[0])
    figures.draw_regression([results[2:4]], files[1])
    figures.draw_regression([results[4:6], results[6:8]], files[2])
    figures.draw_selection(without, "Splitting with ε = 0", files[3])
    figures.draw_selection(with_tikhonov, "Splitting with ε = 1/√k", files[4])
    parts = tables.sections(results, without, with_tikhonov)
    (folder / "paper.md").write_bytes((page.ROOT / "docs/paper.md").read_bytes())
    page.rewrite(folder / "paper.md", parts)
    print(f"{parts['claims']}\n\nThe figures and tables are in {folder / 'paper.md'}.")


if __name__ == "__main__":
    main()
