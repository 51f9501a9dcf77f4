"""Poisson arrivals, K exponential servers and impatient customers."""

from mpmath import mp, mpf

from oracles.chain import Law


def _factor(profile, index):
    return mpf(profile[min(index, len(profile) - 1)])


def _started_by(time, found, service, theta):
    """For each number found waiting, the chance that a tagged arrival is in service by then.

    Its own chain is run on a Poisson clock: those ahead leave by service or abandonment, and it
    can give up itself.
    """
    clock = service + (len(found) + 1) * theta
    if not clock or not found:
        return [0] * len(found)
    started, result = [mpf(0)] * len(found), [mpf(0)] * len(found)
    ticks, chance = 0, mp.exp(-clock * time)
    while ticks < len(found) + clock * time or chance > 1e-25 * result[-1] > 0:
        result = [total + chance * part for total, part in zip(result, started, strict=True)]
        started = [
            ((service + j * theta) * ahead + (clock - service - (j + 1) * theta) * own) / clock
            for j, (ahead, own) in enumerate(zip([1, *started], started, strict=False))
        ]
        ticks += 1
        chance *= clock * time / ticks
    return result


@mp.workdps(50)
def _unfinished_at(time, found, service, theta, mu):
    """Of those served, the share whose service ends after a time.

    `found` has the arrivals that find a server free, and then those that find 0, 1, … waiting. A
    tagged customer's own chain is run on a Poisson clock, from its place to the end of service.
    """
    clock = service + len(found) * theta
    advancing = [service + j * theta for j in range(len(found))]  # from the place behind
    staying = [clock - rate for rate in (mu, *advancing[1:])]
    served = [service / rate for rate in advancing]
    everyone = mp.fdot(found, served)
    present, late = [share / everyone for share in found], mpf(0)
    ticks, chance = 0, mp.exp(-clock * time)
    while ticks < clock * time or chance * mp.fdot(present, served) > 1e-35 * late:
        late += chance * mp.fdot(present, served)
        flows = zip(present, staying, [*present[1:], 0], advancing, strict=True)
        present = [(own * stay + behind * rate) / clock for own, stay, behind, rate in flows]
        ticks += 1
        chance *= clock * time / ticks
    return late


def mmc(lam, mu, K, N, theta=0, lam_profile=(1,), mu_profile=(1,), deadline=None):
    lam, mu, theta = mpf(lam), mpf(mu), mpf(theta)

    def arriving(n):
        return lam * _factor(lam_profile, n)

    def serving(n):
        return min(n, K) * mu * _factor(mu_profile, min(n, K) - 1)

    def waiting(n):
        return max(n - K, 0)

    def moves(n):
        yield min(n + 1, N), arriving(n)
        yield max(n - 1, 0), serving(n) + theta * waiting(n)

    def share(rate):
        return rate / offered if offered else mpf(0)

    def per_admitted(number):
        return number / admitted if admitted else mp.inf if number else mp.nan

    law = Law(0, moves)
    offered, admitted = law.mean(arriving), law.mean(lambda n: arriving(n) * (n < N))
    number, blocking = law.mean(lambda n: n), share(law[N] * arriving(N))
    exact = {
        "blocking": blocking,
        "log10_blocking": mp.log10(blocking),
        "p_wait": share(law.mean(lambda n: arriving(n) * (K <= n < N))),
        "abandonment": share(theta * law.mean(waiting)),
        "mean_wait": per_admitted(law.mean(waiting)),
        "mean_delay": per_admitted(number),
        "throughput": law.mean(serving),
        "mean_number": number,
        "var_number": law.mean(lambda n: (n - number) ** 2),
        "mean_waiting": law.mean(waiting),
        "p_empty": law[0],
        "p_full": law[N],
        "utilization": law.mean(lambda n: min(n, K)) / K,
        "turned_away": law.mean(lambda n: max(1 - _factor(lam_profile, n), 0)),
        "distribution": [law[n] for n in range(N + 1)],
    }
    if deadline is not None:
        found = [law[n] * arriving(n) for n in range(K, N)]
        at_once = law.mean(lambda n: arriving(n) * (n < min(K, N)))
        in_time = mp.fdot(found, _started_by(mpf(deadline), found, serving(K), theta))
        exact["service_level"] = share(at_once + in_time) if offered else 1
        if mu_profile == (1,):
            exact["deadline_miss"] = (
                _unfinished_at(mpf(deadline), [at_once, *found], K * mu, theta, mu)
                if mu and offered
                else mp.nan
            )
    return exact
