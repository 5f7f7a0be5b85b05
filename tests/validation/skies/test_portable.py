import os
import subprocess
import sys

import numpy as np
from numpy._core._multiarray_umath import __cpu_dispatch__

from hisadask.validation.skies.portable import exp, product
from tests.helpers import ROOT

KINDS = (
    "cgps+weighted+turbulent+filaments",
    "physical",
    "synthesis+peak+pucks+continuum",
    "fluid+artefacts",
    "cloudlets",
)
DIGESTS = f"""
import hashlib
from hisadask.validation.skies.sky import Model, Sky
for kind in {KINDS}:
    cubes = Sky(Model(3, (24, 48, 56)).of_kind(kind)).cubes()
    print(kind, hashlib.sha256(cubes.t_obs.tobytes() + cubes.delta_t.tobytes()).hexdigest())
"""


def test_exp_and_the_product_agree_with_numpy():
    exponents, (left, right) = np.linspace(-50, 20, 999), np.random.default_rng(0).normal(size=(2, 30, 30))
    np.testing.assert_allclose(exp(exponents), np.exp(exponents), rtol=1e-12)
    np.testing.assert_allclose(product(left, right), left @ right, atol=1e-4)


def test_a_seed_gives_the_same_bits_on_an_old_processor(capsys):
    old = {
        "OPENBLAS_CORETYPE": "Sandybridge",
        "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__),
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA",
    }
    there = subprocess.check_output([sys.executable, "-c", DIGESTS], env=os.environ | old, cwd=ROOT, text=True)
    exec(DIGESTS, {})
    assert capsys.readouterr().out == there
