"""The models, each declared once."""

from typing import Any

from queuesweep.models.bursty import LINK, POOL
from queuesweep.models.concentrator import CONCENTRATOR
from queuesweep.models.declaration import Model
from queuesweep.models.mmc import MMC
from queuesweep.models.replay import REPLAY
from queuesweep.models.servers import SERVERS
from queuesweep.models.slotted import BATCH, GEOM, MSN, VARYING
from queuesweep.models.tandem import TANDEM
from queuesweep.models.tree import TREE

_ALL = (GEOM, VARYING, MSN, BATCH, LINK, POOL, REPLAY, MMC, SERVERS, CONCENTRATOR, TANDEM, TREE)
MODELS = {model.name: model for model in _ALL}


def model_named(name: Any) -> Model:
    """A built-in model, an installed chain, or a chain itself."""
    if isinstance(name, str) and name in MODELS:
        return MODELS[name]
    from queuesweep.models.chains.lookup import other_model

    return other_model(name, MODELS)
