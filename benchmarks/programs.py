"""Whole programs of other people, unmodified, with `accelerate` on and off.

They need tensorly, statsmodels, pydmd, dipy and physics-tenpy, on which randqlp does not depend.
"""

import logging
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import randqlp

import cases
import harness
from harness import gaussian, race, report

# Each prepares its data, and returns the program. That returns what its user would look at.
Program = Callable[[], Any]


def tensor_train() -> Program:
    from tensorly import tt_to_tensor
    from tensorly.decomposition import tensor_train

    cube = cases.cube()
    return lambda: _later(tt_to_tensor, tensor_train(cube, [1, 60, 30, 1]))


def _later(function: Callable[..., Any], *arguments: Any) -> Program:
    """An answer that is formed only for the comparison, once the clock has stopped."""
    return lambda: function(*arguments)


def robust_pca() -> Program:
    from tensorly.decomposition import robust_pca

    corner = cases.cube()[:64, :64]
    return lambda: robust_pca(corner, reg_E=0.05, n_iter_max=20, verbose=0)[0]


def ols() -> Program:
    import statsmodels.api as sm

    bands = cases.cube().reshape(-1, 200)
    X = sm.add_constant(bands[:, 1:])
    return lambda: np.r_[(fit := sm.OLS(bands[:, 0], X).fit()).params, fit.bse]


def dmd() -> Program:
    from pydmd import DMD

    snapshots = cases.flow()
    return lambda: np.sort(abs(DMD(svd_rank=50).fit(snapshots).eigs))


def tensor_fit() -> Program:
    from dipy.core.gradients import gradient_table
    from dipy.data import get_fnames
    from dipy.io import read_bvals_bvecs
    from dipy.io.image import load_nifti
    from dipy.reconst.dti import TensorModel

    image, *files = get_fnames(name="small_64D")
    values, vectors = read_bvals_bvecs(*files)
    model = TensorModel(gradient_table(values, bvecs=vectors), fit_method="WLS")
    voxels = np.tile(load_nifti(image)[0], (10, 10, 1, 1))
    return lambda: model.fit(voxels).evals


def tebd() -> Program:
    from tenpy import MPS, TEBDEngine, XXZChain

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    model = XXZChain({"L": 20, "Jz": 1.0, "bc_MPS": "finite", "conserve": None})
    settings = {"dt": 0.25, "N_steps": 18, "trunc_params": {"chi_max": 128}, "max_trunc_err": 1.0}

    def program() -> np.ndarray:
        state = MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
        TEBDEngine(state, model, dict(settings)).run()
        return state.entanglement_entropy()

    return program


def parafac2() -> Program:
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import parafac2_to_tensor

    slices = gaussian(30 * 40, 20).reshape(30, 40, 20)
    return lambda: _later(parafac2_to_tensor, parafac2(slices, 5, n_iter_max=200, random_state=0))


def _raced(title: str, prepare: Callable[[], Program]) -> float:
    program, answers = prepare(), {}

    def on() -> None:
        with randqlp.accelerate():
            answers["on"] = program()

    times = race({"ours": on, "switch off": lambda: answers.update(off=program())})
    ours, theirs = (x() if callable(x := answers[name]) else x for name in ("on", "off"))
    apart = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    if not apart < 1e-6:
        raise SystemExit(f"{title}: the answers differ by {apart:.1e}")
    report(f"accelerate, {title}", times, note=f"the answers differ by {apart:.0e}")
    return times["switch off"] / times["ours"]


def gaining() -> None:
    """Programs with tall-skinny matrices or stacks."""
    programs = {
        "tensorly's tensor train": tensor_train,
        "tensorly's robust PCA": robust_pca,
        "statsmodels' OLS": ols,
        "PyDMD at rank 50": dmd,
        "DIPY's tensor fit": tensor_fit,
    }
    ratios = [_raced(*each) for each in programs.items()]
    print(f"geometric mean {statistics.geometric_mean(ratios):.2f}x")


def others() -> None:
    """Programs that cannot gain, because their matrices are square or tiny."""
    _raced("TeNPy's TEBD", tebd)
    _raced("tensorly's PARAFAC2", parafac2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # those of the programs themselves
    harness.main(__doc__, [gaining, others], flow=cases.FLOW)
