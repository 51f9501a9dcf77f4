"""K servers on a log, event by event, in exact fractions. It shares nothing with the kernels."""

import math
from fractions import Fraction


def exact(value):
    return value if value == math.inf else Fraction(str(value))


def measures(arrival, duration, own=None, *, K, N=math.inf, speed=1, patience=math.inf, **asked):
    deadline, quantile = exact(asked.get("deadline", 0)), exact(asked.get("quantile", 0))
    coming = sorted(
        (
            dict(at=exact(at), needs=exact(needs) / exact(speed), limit=exact(min(limit, patience)))
            for at, needs, limit in zip(
                arrival, duration, own or [math.inf] * len(arrival), strict=True
            )
        ),
        key=lambda request: request["at"],
    )
    requests, line, ends = list(coming), [], []
    first, last = coming[0]["at"], coming[-1]["at"]
    now, most, finished, busy_area, line_area = first, 0, 0, 0, 0
    while coming or line or ends:
        giving_up = [request["at"] + request["limit"] for request in line]
        then = min([*ends, *giving_up, *(request["at"] for request in coming[:1])])
        elapsed = min(then, last) - min(now, last)
        now, busy_area, line_area = (
            then,
            busy_area + len(ends) * elapsed,
            line_area + len(line) * elapsed,
        )
        # At one instant services end, then the impatient leave, and then someone arrives.
        if now in ends:
            ends.remove(now)
            finished += now <= last
        elif now in giving_up:
            request = line.pop(giving_up.index(now))
            request["wait"] = now - request["at"]
        elif len(ends) + len(line) < N:
            line.append(request := coming.pop(0))
            request["delayed"], most = len(ends) == K, max(most, len(ends) + len(line))
        else:
            coming.pop(0)
        while line and len(ends) < K:
            request = line.pop(0)
            request["wait"] = now - request["at"]
            request["delay"] = request["wait"] + request["needs"]
            ends.append(now + request["needs"])

    admitted = [request for request in requests if "wait" in request]
    served = [request for request in requests if "delay" in request]
    count, time = len(requests), (last - first) or math.nan

    def covering(values):
        return sorted(values)[max(math.ceil(quantile * len(values)), 1) - 1]

    return dict(
        blocking=Fraction(count - len(admitted), count),
        p_wait=Fraction(sum(request["delayed"] for request in admitted), count),
        abandonment=Fraction(len(admitted) - len(served), count),
        service_level=Fraction(sum(request["wait"] <= deadline for request in served), count),
        wait_quantile=covering([r["wait"] if "delay" in r else math.inf for r in requests]),
        mean_wait=sum(request["wait"] for request in admitted) / len(admitted),
        max_wait=max(request["wait"] for request in admitted),
        mean_delay=sum(r.get("delay", r["wait"]) for r in admitted) / len(admitted),
        delay_quantile=covering([request["delay"] for request in served]),
        deadline_miss=Fraction(sum(r["delay"] > deadline for r in served), len(served)),
        throughput=finished / time,
        mean_number=(busy_area + line_area) / time,
        mean_waiting=line_area / time,
        max_number=most,
        utilization=busy_area / time / K,
        offered=count,
    )
