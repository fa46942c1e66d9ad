import os
import subprocess
import sys

PROGRAM = """
import epijax, numpy as np, numpyro.distributions as dist
from epijax.runtime.kernels import Kernel
prior = dist.AsymmetricLaplace(np.array(5.0), np.array(7.0), np.array(3.0))
kernel = Kernel(lambda prior: prior.loc - prior.scale * prior.asymmetry, prior)
print([float(array) for array in kernel._arrays], float(kernel()))
"""


def test_a_prior_reaches_compiled_code_in_one_order_whatever_the_hash_seed():
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        output = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
        assert output.stdout.strip() == "[3.0, 5.0, 7.0] -16.0", output.stderr
