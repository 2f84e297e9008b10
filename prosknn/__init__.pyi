from .classifier.classification import Classification as Classification
from .classifier.estimator import ProgressiveKNNClassifier as ProgressiveKNNClassifier
from .classifier.estimator import load as load
from .errors import DeviceError as DeviceError
from .errors import InputError as InputError
from .errors import ModelError as ModelError
from .errors import ProsknnError as ProsknnError
from .estimators.certificate import Certificate as Certificate
from .estimators.distance_model import DistanceDistribution as DistanceDistribution
from .estimators.witnesses import Interval as Interval
from .neighbours.criteria.criterion import SearchCertificate as SearchCertificate
from .neighbours.criteria.error_bound import ErrorBound as ErrorBound
from .neighbours.criteria.exact_probability import ExactProbability as ExactProbability
from .neighbours.criteria.time_bound import TimeBound as TimeBound
from .neighbours.progressive_index import ProgressiveIndex as ProgressiveIndex
from .neighbours.results import SearchResult as SearchResult
from .neighbours.results import Step as Step
from .storage.remote import TransferError as TransferError
from .workers.client import Client as Client
from .workers.errors import BrokerError as BrokerError
from .workers.errors import JobError as JobError
from .workers.errors import StoreError as StoreError
from .workers.store.results import JobResults as JobResults
from .workers.store.status import JobStatus as JobStatus
from .workers.store.status import Provenance as Provenance

__version__: str
