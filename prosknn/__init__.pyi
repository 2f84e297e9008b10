from .classifier.classification import Classification as Classification
from .classifier.estimator import ProgressiveKNNClassifier as ProgressiveKNNClassifier
from .classifier.loading import load as load
from .errors import DeviceError as DeviceError
from .errors import InputError as InputError
from .errors import ModelError as ModelError
from .errors import ProsknnError as ProsknnError
from .estimators.certificate import Certificate as Certificate
from .estimators.witnesses import Interval as Interval
from .neighbours.criteria.criterion import SearchCertificate as SearchCertificate
from .neighbours.criteria.error_bound import ErrorBound as ErrorBound
from .neighbours.criteria.exact_probability import ExactProbability as ExactProbability
from .neighbours.criteria.time_bound import TimeBound as TimeBound
from .neighbours.progressive_index import ProgressiveIndex as ProgressiveIndex
from .neighbours.result import SearchResult as SearchResult
from .neighbours.steps import Step as Step
from .workers.client import Client as Client

__version__: str
