"""General QP solvers on the same model, scaled so that variables, rows and costs are all near 1."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mgd_spark.core.model import Floats
from mgd_spark.tables.book import CONTRACTS
from scripts.bench.families import Tables

ACCURACY = 1e-6


class Programme(NamedTuple):
    """Minimise unit * (z'Pz / 2 + q'z) + constant, for z >= 0 and Az <= 1."""

    p: Floats
    q: Floats
    a: Any
    unit: float
    constant: float

    @classmethod
    def of(cls, tables: Tables, groups: str | None = None) -> "Programme":
        """For problems of single slots without caps. x is z times the square root of theta."""
        supply, contracts, edges = (rows.to_pandas() for rows in tables)
        e = edges.merge(supply.assign(i=range(len(supply)))).merge(contracts.assign(j=range(len(contracts))))
        e = e[e["demand"] > 0]
        e = e.assign(priority=e.get("priority", CONTRACTS["priority"].default))
        s, v, n = e["supply"].to_numpy(), e["smoothness"].to_numpy(), len(e)
        theta = (e["demand"] / e.groupby("j")["supply"].transform("sum")).to_numpy()
        root = np.sqrt(theta)
        q = -s * (v + e["priority"] + e.get("interest_weight", 100) * e["interest"]).to_numpy() * root
        by_contract = sparse.coo_matrix((s * root / e["demand"], (e["j"], range(n))))
        limited = [e["i"], *([e.groupby(["page_id", groups or "j"]).ngroup()] if "page_id" in e else [])]
        a = sparse.vstack([by_contract, *(sparse.coo_matrix((root, (row, range(n)))) for row in limited)], format="csc")
        unit = float(np.mean(s * v))
        return cls(s * v / unit, q / unit, a, unit, float(s * v @ theta / 2))

    def judge(self, z: Floats) -> tuple[float, float]:
        """Return the objective, and the worst relative violation."""
        return self.unit * float(z @ (self.p * z / 2 + self.q)) + self.constant, max(
            (self.a @ z).max() - 1, -z.min(), 0
        )


def _piqp(qp: Programme, limit: float) -> Floats:
    import piqp

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = ACCURACY
    solver.setup(sparse.diags(qp.p, format="csc"), qp.q, G=qp.a, h_u=np.ones(qp.a.shape[0]), x_l=np.zeros(len(qp.q)))
    solver.solve()
    return np.array(solver.result.x)


def _clarabel(qp: Programme, limit: float) -> Floats:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, limit
    settings.tol_feas = settings.tol_gap_rel = ACCURACY
    a = sparse.vstack([qp.a, -sparse.eye(len(qp.q))], format="csc")
    b, cones = np.r_[np.ones(qp.a.shape[0]), np.zeros(len(qp.q))], [clarabel.NonnegativeConeT(a.shape[0])]
    return np.array(clarabel.DefaultSolver(sparse.diags(qp.p, format="csc"), qp.q, a, b, cones, settings).solve().x)


def _osqp(qp: Programme, limit: float) -> Floats:
    import osqp

    rows, n = qp.a.shape
    a, solver = sparse.vstack([qp.a, sparse.eye(n)], format="csc"), osqp.OSQP()
    bounds = np.r_[np.full(rows, -np.inf), np.zeros(n)], np.r_[np.ones(rows), np.full(n, np.inf)]
    settings = {"eps_abs": ACCURACY, "eps_rel": ACCURACY, "time_limit": limit, "max_iter": 10**8, "verbose": False}
    solver.setup(sparse.diags(qp.p, format="csc"), qp.q, a, *bounds, **settings)
    return np.array(solver.solve(raise_error=False).x)


def _pdlp(qp: Programme, limit: float) -> Floats:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    from mgd_spark.core.process_tuning import cores

    rows, n = qp.a.shape
    model = pdlp.QuadraticProgram()
    model.objective_vector, model.constraint_matrix = qp.q, qp.a
    model.constraint_lower_bounds, model.constraint_upper_bounds = np.full(rows, -np.inf), np.ones(rows)
    model.variable_lower_bounds, model.variable_upper_bounds = np.zeros(n), np.full(n, np.inf)
    model.set_objective_matrix_diagonal(qp.p)
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=cores())
    settings.termination_criteria.time_sec_limit = limit
    settings.termination_criteria.optimality_norm = solvers_pb2.OPTIMALITY_NORM_L_INF  # the worst row, like the others
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = ACCURACY
    return np.array(pdlp.primal_dual_hybrid_gradient(model, settings).primal_solution)


PEERS: dict[str, Callable[[Programme, float], Floats]] = {
    "PIQP": _piqp,
    "Clarabel": _clarabel,
    "OSQP": _osqp,
    "PDLP": _pdlp,
}


def timed(name: str, qp: Programme, limit: float) -> tuple[float, float, float]:
    """Return seconds, objective and violation. Building the matrices, and importing the solver, are not counted."""
    PEERS[name](Programme(np.ones(1), -np.ones(1), sparse.csc_matrix([[1.0]]), 1, 0), limit)
    started = time.perf_counter()
    z = PEERS[name](qp, limit)
    return time.perf_counter() - started, *qp.judge(z)
