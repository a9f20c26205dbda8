"""Train and evaluate robot policies on a fleet of MuJoCo simulators.

The names in `__init__.pyi` and in `mjfleet.terms` are the public API. They load on first use, so that
`mjfleet --help` need not import torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
