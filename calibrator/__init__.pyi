from . import theory as theory
from .core.reads import Reads as Reads
from .errors import CalibratorError as CalibratorError
from .errors import CalibratorWarning as CalibratorWarning
from .errors import InputError as InputError
from .errors import OutputError as OutputError
from .errors import UsageError as UsageError
from .estimator import Calibrator as Calibrator
from .evaluation import evaluate as evaluate
from .io import open as open
from .io import read as read
from .jobs.apply import apply as apply
from .jobs.calibrate import calibrate as calibrate
from .jobs.convert import convert as convert
from .jobs.convert import write as write
from .jobs.export import export as export
from .jobs.quality_control import independence_test as independence_test
from .jobs.quality_control import quality_control as quality_control
from .report import load_report as load_report
from .report import render_html as render_html
from .simulation import simulate as simulate
from .thresholds.table import Thresholds as Thresholds

__version__: str
