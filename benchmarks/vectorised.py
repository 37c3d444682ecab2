"""Count the packed arithmetic in each hot kernel's machine code, for this processor and for one with AVX2 only."""

import os
import re
import subprocess
import sys
import tempfile

import common
import numpy as np

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+sse4.2,+bmi2"}


def counts():
    import streamot
    from streamot.drift.signals.shift import scan_kernel as scan
    from streamot.kernels import assignment, continuous, costs, expansion, features, forms, softmin

    x, y = np.random.default_rng(0).normal(size=(2, 204_800, 8))
    streamot.DriftMonitor(x[:999]).update_many(y[:999])
    streamot.SemiDiscreteOT(y[:50]).learn_many(x[:999])
    # Under χ² there are no sketches, so that even a few rows reach the kernels of SGD.
    for solver in (streamot.ContinuousOT(regulariser="chi2"), streamot.KernelSGD()):
        solver.learn_many(x[:300], y[:300])
        solver.estimate()
    hot = [costs.pairwise, softmin.exponentiate, softmin.row_sums, softmin.column_sums, forms.expand]
    for kernel in [*hot, assignment.assign, continuous.marginals, expansion.evaluate, features.featurise, scan.watch]:
        code = next(iter(kernel.inspect_asm().values()))
        packed = [len(re.findall(rf"v(?:fn?m\w+|mul|add|sub|max|min)ps\s.*%{name}", code)) for name in ("zmm", "ymm")]
        assert sum(packed), f"{kernel.__name__} is not vectorised"
        yield kernel.__name__, *packed
    solver = streamot.SemiDiscreteOT(y[:256], epsilon=0.8)
    yield "semi-discrete rows a second", len(x) / common.seconds(lambda: solver.learn_many(x)), ""


if __name__ == "__main__" and len(sys.argv) > 1:
    common.show(sys.argv[1], ["Kernel", "512-bit operations", "256-bit"], counts())
elif __name__ == "__main__":
    for title, settings in {"This processor": {}, "AVX2 only": AVX2}.items():
        # Code that comes from the cache cannot be inspected.
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | settings | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, __file__, title], env=environment, check=True)
