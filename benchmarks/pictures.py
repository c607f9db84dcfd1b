"""Draw the manual's two pictures into docs/. Needs Chromium, and the extra `plots`."""

import subprocess
import tempfile
from pathlib import Path

import calibrator
from benchmarks.figures import method_figure
from benchmarks.pages import ROOT

BROWSER = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1100,900"]


def draw_report(picture: Path) -> None:
    """The top of the report on the run of scripts/demo."""
    run = calibrator.simulate(3000, flows=800, gain=0.75, decay=0.2, offset=0.05)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        calibrator.write(run.reads, folder / "drifted.sff")
        calibrator.calibrate(folder / "drifted.sff", folder, name="drifted")
        subprocess.run([*BROWSER, f"--screenshot={picture}", folder / "report.html"], check=True)


if __name__ == "__main__":
    method_figure().savefig(ROOT / "docs/method.png", dpi=100)
    draw_report(ROOT / "docs/report.png")
