"""With TUBEGEN_SEED=N, mixes N into each integer seed of NumPy's generators, gymnasium and `random`.

`conftest.py` runs this file, and puts its folder on PYTHONPATH, where new interpreters find it by name.
"""

import hashlib
import importlib.machinery
import numbers
import os
import random
import sys


def mixed(seed):
    """Equal seeds stay equal, and what is no valid seed is left for its reader to refuse."""
    base = os.environ.get("TUBEGEN_SEED")
    if base and isinstance(seed, list | tuple):
        return type(seed)(map(mixed, seed))
    if not base or not isinstance(seed, numbers.Integral) or seed < 0:
        return seed
    return int.from_bytes(hashlib.sha256(f"{base} {seed}".encode()).digest()[:8], "little")


def patch_numpy(module):
    plain = module.default_rng
    module.default_rng = lambda seed=None: plain(mixed(seed))


def patch_gymnasium(module):
    plain = module.np_random

    def np_random(seed=None):
        rng, used = plain(mixed(seed) if isinstance(seed, int) else seed)
        return rng, used if seed is None else seed

    module.np_random = np_random


def patch_random(module):
    plain = module.seed
    module.seed = lambda a=None, version=2: plain(mixed(a), version)


PATCHES = {"numpy.random": patch_numpy, "gymnasium.utils.seeding": patch_gymnasium}


class PatchOnImport:
    """Imports nothing early, since tests look at what start-up loads."""

    @staticmethod
    def find_spec(name, path, target=None):
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name in PATCHES else None
        if spec is not None:
            load = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (load(module), PATCHES[name](module))
        return spec


patch_random(random)
sys.meta_path.insert(0, PatchOnImport)
for name in PATCHES.keys() & sys.modules.keys():
    PATCHES[name](sys.modules[name])
