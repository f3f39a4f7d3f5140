"""One peer's lasso path, from a file to a file. It runs in the peers' environment, without recurx.

python _lasso_peers.py NAME FOLDER
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse


def adelie(x, stop, status, penalties):
    from adelie import glm, grpnet, matrix

    loss = glm.cox(np.zeros(len(stop)), stop, status, tie_method="breslow")
    options = {"intercept": False, "early_exit": False, "progress_bar": False, "n_threads": 1}
    return grpnet(matrix.sparse(x), loss, lmda_path=penalties, **options).betas.toarray()


def coxnet(x, stop, status, penalties):
    """It takes only dense input, and may end its path early."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    model = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=penalties)
    return model.fit(x.toarray(order="F"), Surv.from_arrays(status > 0, stop)).coef_.T


def skglm(x, stop, status, penalties):
    from skglm.datafits import Cox
    from skglm.penalties import L1
    from skglm.solvers import ProxNewton

    solver, loss = ProxNewton(fit_intercept=False, tol=1e-6, max_iter=100), Cox(use_efron=False)
    y, path = np.column_stack([stop, status]), [np.zeros(x.shape[1])]
    for penalty in penalties:
        path.append(solver.solve(x, y, loss, L1(penalty), path[-1].copy(), x @ path[-1])[0])
    return np.array(path[1:])


PEERS = {"adelie": adelie, "Coxnet": coxnet, "skglm": skglm}

if __name__ == "__main__":
    solver, folder = PEERS[sys.argv[1]], Path(sys.argv[2])
    x, given = sparse.load_npz(folder / "x.npz"), np.load(folder / "given.npz")
    stop, status, penalties = given["stop"], given["status"], given["penalties"]
    solver(x[:1000, :50], stop[:1000], status[:1000], penalties[30:32])  # to load and compile
    began = time.process_time()
    path = solver(x, stop, status, penalties)
    np.savez(folder / "found.npz", seconds=time.process_time() - began, path=path)
