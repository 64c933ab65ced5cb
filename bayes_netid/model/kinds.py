"""The noise models and the kinds of target that the package has. A new one is registered here."""

from bayes_netid.core.parts import kernels
from bayes_netid.core.parts.curve import WEIGHTS
from bayes_netid.core.parts.level import CYCLE_PARAMETERS, TREND_SCALE
from bayes_netid.core.parts.modules import MODULE_POLES, SHARED_POLE
from bayes_netid.core.parts.multirate import Multirate
from bayes_netid.core.parts.noise import VARIANCE, Autoregressive, NoiseModel, White
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.start import REST_LEVEL, MidRun
from bayes_netid.core.parts.target import Target
from bayes_netid.model.process import Process

#: The noise models, by the names that ``settings`` and saved files use.
NOISE_MODELS: dict[str, type[NoiseModel]] = {
    model.name: model for model in (Autoregressive, White, Multirate)
}

#: Those that a record gets if none is stated: with its output in every row, and otherwise.
DEFAULT_NOISE_MODELS = (Autoregressive, Multirate)

#: Each class that a user may give as ``process``, and the core's target for it. The target has all
#: the fields of that class, and those of ``gain``, ``integrator`` and ``hold`` that it can honour.
TARGETS: dict[type, type[Target]] = {Process: ProcessTarget}

#: Every parameter that a problem can have, besides its target's. Each is a field of `Parameters`.
DECLARATIONS = (
    *kernels.DECLARATIONS,
    VARIANCE,
    *MidRun.PARAMETERS,
    SHARED_POLE,
    *(declared for model in NOISE_MODELS.values() for declared in model.PARAMETERS),
    REST_LEVEL,
    TREND_SCALE,
    *CYCLE_PARAMETERS,
    WEIGHTS,
    MODULE_POLES,
)
