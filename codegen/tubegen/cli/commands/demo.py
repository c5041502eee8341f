"""Control a simulated heater from its step test, then learn on the paper's linear example, and draw both."""

import argparse
from pathlib import Path

from tubegen.arrays import as_count
from tubegen.cli.options import add_option
from tubegen.cli.outcome import Outcome
from tubegen.demos.heater import run_heater_demo
from tubegen.demos.linear import run_linear_demo
from tubegen.files.storage import writing_to


def configure(parser: argparse.ArgumentParser) -> None:
    add_option(parser, "--output", Path, "DIR", "where the pictures go", "tubegen-demo")
    add_option(parser, "--seed", int, None, "of the noise", 0)


def run(arguments: argparse.Namespace) -> Outcome:

    folder, seed = arguments.output, as_count("--seed", arguments.seed, least=0)
    with writing_to(folder, "choose another with -o"):
        folder.mkdir(parents=True, exist_ok=True)
    heater, linear = run_heater_demo(seed), run_linear_demo(seed)
    figures = {folder / name: figure for name, figure in (heater.figures | linear.figures).items()}
    with writing_to(folder, "choose another with -o"):
        for path, figure in figures.items():
            figure.savefig(path)
    text = (
        f"{heater.text}\n\nThe paper's linear example\n{linear.text}\n\nSaved {', '.join(map(str, figures))}"
    )
    return Outcome({"heater": heater.data, **linear.data, "pictures": list(figures)}, text)
