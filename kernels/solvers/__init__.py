"""Methods that solve a chain, in the long run or over time. Each opens with its plain form.

| solver | method | serves |
|---|---|---|
| `banded` | eliminates levels and phases | any chain |
| `chains` | tabulates a chain that is written as functions, for `banded` | statements, `qs.chain` |
| `bursty` | tabulates a slot of two processes, for `banded` | `link`, `pool` |
| `slotted` | balance across cuts, from the top state down | `geom`, `varying`, `msn` |
| `upward` | balance across cuts, from state 0 up | `batch`, `concentrator` |
| `renewal` | the recurrence that those two share | |
| `erlang` | the birth-death recursion | `mmc` |
| `tandem` | eliminates levels of four phases, in registers | `tandem` |
| `delay` | follows a tagged customer, or counts the late ones | the laws of delays in slots |
| `tree` | moments, and power series | `tree` |
| `transient` | uniformisation, and stepping | statements and `qs.chain`, through time |
"""
