"""K servers on a log, event by event, in exact fractions. It shares nothing with the kernels."""

import math
from fractions import Fraction


def exact(value):
    return value if value == math.inf else Fraction(str(value))


def measures(arrival, duration, own=None, *, K, N=math.inf, speed=1, patience=math.inf, **asked):
    """K is a number, or a list with a `step`. `between` picks the time from one to another."""
    deadline, quantile = exact(asked.get("deadline", 0)), exact(asked.get("quantile", 0))
    step, roster = exact(asked.get("step", math.inf)), K if isinstance(K, list) else [K]
    low, high = map(exact, asked["between"]) if "between" in asked else (-math.inf, math.inf)
    coming = sorted(
        (
            dict(at=exact(at), needs=exact(needs) / exact(speed), limit=exact(min(limit, patience)))
            for at, needs, limit in zip(
                arrival, duration, own or [math.inf] * len(arrival), strict=True
            )
        ),
        key=lambda request: request["at"],
    )
    requests, line, ends = [request for request in coming if low <= request["at"] < high], [], []
    now, last = coming[0]["at"], coming[-1]["at"]
    most, finished, time, busy_area, line_area, staffed = 0, 0, 0, 0, 0, 0

    def servers():
        return roster[int(now // step) % len(roster)] if step < math.inf else K

    while coming or line or ends:
        giving_up = [request["at"] + request["limit"] for request in line]
        change = (now // step + 1) * step if step < math.inf else step
        then = min([*ends, *giving_up, change, *(request["at"] for request in coming[:1])])
        elapsed = max(min(then, last, high) - max(now, low), 0)
        time, staffed = time + elapsed, staffed + servers() * elapsed
        busy_area, line_area = busy_area + len(ends) * elapsed, line_area + len(line) * elapsed
        most = max(most, len(ends) + len(line)) if now <= low < then else most
        now = then
        # At one instant services end, then the impatient leave, and then someone arrives.
        if now in ends:
            ends.remove(now)
            finished += low <= now <= last and now < high
        elif now == change:
            pass
        elif now in giving_up:
            request = line.pop(giving_up.index(now))
            request["wait"] = now - request["at"]
        elif len(ends) + len(line) < N:
            line.append(request := coming.pop(0))
            request["delayed"] = len(ends) >= servers()
            most = max(most, len(ends) + len(line)) if low <= now < high else most
        else:
            most = max(most, N) if low <= now < high else most
            coming.pop(0)
        while line and len(ends) < servers():
            request = line.pop(0)
            request["wait"] = now - request["at"]
            request["delay"] = request["wait"] + request["needs"]
            ends.append(now + request["needs"])

    admitted = [request for request in requests if "wait" in request]
    served = [request for request in requests if "delay" in request]

    def covering(values, none):
        return sorted(values)[max(math.ceil(quantile * len(values)), 1) - 1] if values else none

    def per(total, count, none=math.nan):
        return Fraction(total) / count if count else none

    count = len(requests)
    return dict(
        blocking=per(count - len(admitted), count, 0),
        p_wait=per(sum(request["delayed"] for request in admitted), count, 0),
        abandonment=per(len(admitted) - len(served), count, 0),
        service_level=per(sum(request["wait"] <= deadline for request in served), count, 1),
        wait_quantile=covering([r["wait"] if "delay" in r else math.inf for r in requests], 0),
        mean_wait=per(sum(request["wait"] for request in admitted), len(admitted)),
        max_wait=max((request["wait"] for request in admitted), default=0),
        mean_delay=per(sum(r.get("delay", r["wait"]) for r in admitted), len(admitted)),
        delay_quantile=covering([request["delay"] for request in served], math.nan),
        deadline_miss=per(sum(r["delay"] > deadline for r in served), len(served)),
        throughput=per(finished, time),
        mean_number=per(busy_area + line_area, time),
        mean_waiting=per(line_area, time),
        max_number=most,
        utilization=min(per(busy_area, staffed, 1 if busy_area else math.nan), 1),
        offered=count,
    )
