from . import transforms as transforms
from .api.assign import assign as assign
from .api.coding import decode as decode
from .api.coding import encode as encode
from .api.dedup import dedup as dedup
from .api.estimator import LBG as LBG
from .api.evaluate import evaluate as evaluate
from .api.export import export as export
from .api.index import index as index
from .api.info import info as info
from .api.ingest import ingest as ingest
from .api.model import Model as Model
from .api.model import load as load
from .api.reconstruct import reconstruct as reconstruct
from .api.restore import restore as restore
from .api.restore_files import restore_files as restore_files
from .api.train import train as train
from .api.train_decoder import train_decoder as train_decoder
from .errors import DvqWarning as DvqWarning
from .errors import InputError as InputError
from .jobs.runner import run as run
from .jobs.submission import Job as Job
from .jobs.submission import submit as submit
from .jobs.tracking import cancel as cancel
from .jobs.tracking import status as status
from .transforms import window_snr as window_snr

__version__: str
