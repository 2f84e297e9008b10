import json
import os

from tests.gpu_kernels import standin

standin.install().set(**json.loads(os.environ.get("STANDIN", "{}")))
