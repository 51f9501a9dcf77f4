"""`mmc`: Poisson arrivals and K exponential servers, in rates. Those who wait may give up."""

from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Outputs, for_each
from queuesweep.kernels.machinery.schedules import Scheduled
from queuesweep.kernels.models.common import factor
from queuesweep.kernels.solvers.chains.statement import NO_PROFILE, Clock, Moves, statement
from queuesweep.kernels.solvers.erlang.solving import solve_mmc
from queuesweep.kernels.solvers.transient.solving import follow_statement
from queuesweep.kernels.solvers.transient.waits import waits_of


@statement(Clock.RATES)
def mmc(
    n: int,
    phase: int,
    lam: float,
    mu: float,
    K: int,
    theta: float,
    lam_profile: Floats = NO_PROFILE,
    mu_profile: Floats = NO_PROFILE,
) -> Moves:
    yield n + 1, 0, offered(n, lam, lam_profile)
    yield n - 1, 0, departures(n, mu, K, mu_profile) + abandoned(n, K, theta)


@mmc.reward
def offered(n: int, lam: float, lam_profile: Floats) -> float:
    return lam * factor(lam_profile, n)


@mmc.reward
def departures(n: int, mu: float, K: int, mu_profile: Floats) -> float:
    working = min(n, K)
    return working * mu * factor(mu_profile, working - 1) if working else 0.0


@mmc.reward
def abandoned(n: int, K: int, theta: float) -> float:
    return waiting(n, K) * theta


@mmc.reward
def waiting(n: int, K: int) -> float:
    return max(n - K, 0)


@mmc.reward
def delayed(n: int, lam: float, K: int, N: int, lam_profile: Floats) -> float:
    return offered(n, lam, lam_profile) if K <= n < N else 0.0


@mmc.reward
def busy(n: int, K: int) -> float:
    return min(n, K)


@mmc.reward
def usable(K: int) -> float:
    return K


@mmc.reward
def turned_away(n: int, lam_profile: Floats) -> float:
    return max(1 - factor(lam_profile, n), 0.0)


solve = solve_mmc


def follow(out: Outputs, /, *, K: Floats | Scheduled, **arguments: Any) -> None:
    """The statement counts its servers, so it is given more than could ever be busy for K = inf."""
    if isinstance(K, Scheduled):
        follow_statement(mmc, out, waits=waits_of, K=K, **arguments)
        return
    follow_statement(mmc, out, waits=waits_of, K=np.minimum(K, 2.0**53), **arguments)
    if "utilization" in out:
        out["utilization"][for_each(K == np.inf, len(out["status"]))] = 0
