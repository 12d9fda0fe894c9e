"""Small seeded feeders, as OpenDSS scripts."""

from math import sqrt
from random import Random

PRIMARY_KV, SECONDARY_KV = 12.47, 4.16
TIE_REACH = 300  # ties join the first so many buses, since every pair of them is listed
CONNECTIONS = ("wye wye", "delta wye", "delta delta", "wye delta")


def random_feeder(seed, buses=8, loops=0):
    """A feeder from "sourcebus" through "b1" to f"b{buses}", with `loops` tie lines where there is room for them.

    Phasing, connections and load models 1 to 8 are mixed. "b1" always has three phases, is grounded and has a load.
    About half the feeders have a transformer, and half of those an ungrounded section behind it.
    """
    random = Random(seed)
    lines = [
        "Clear",
        f"New Circuit.random{seed} basekv={PRIMARY_KV} pu={random.uniform(1.01, 1.035):.4f} mvasc3=300 mvasc1=250",
    ]
    transformer_at = random.randint(2, buses) if buses > 1 and random.random() < 0.5 else None
    # For each bus: its phases, and its level as (kV, whether grounded).
    phases, level, joined = {"sourcebus": [1, 2, 3]}, {"sourcebus": (PRIMARY_KV, True)}, set()
    for k in range(1, buses + 1):
        bus, earlier = f"b{k}", list(phases)[1:] or ["sourcebus"]
        if k == transformer_at:
            parent = random.choice([each for each in earlier if len(phases[each]) == 3])
            connection = random.choice(CONNECTIONS)
            phases[bus], level[bus] = [1, 2, 3], (SECONDARY_KV, connection.endswith("wye"))
            lines.append(
                f"New Transformer.t{k} phases=3 buses=[{parent} {bus}] conns=[{connection}] "
                f"kvs=[{PRIMARY_KV} {SECONDARY_KV}] kvas=[3000 3000] xhl={random.uniform(3, 6):.2f} %loadloss=1"
            )
        else:
            parent = random.choice(earlier[-3:])
            level[bus] = level[parent]
            count = random.choice((3, 3, 3, 3, 2, 1)) if k > 1 and level[bus][1] else 3
            phases[bus] = sorted(random.sample(phases[parent], min(count, len(phases[parent]))))
            lines.append(_line(random, f"l{k}", parent, bus, phases[bus], level[bus][0], buses))
        joined.add((parent, bus))
        if k == 1 or random.random() < 0.85:
            lines += _loads(random, bus, phases[bus], *level[bus], buses)
        if level[bus][1] and random.random() < 0.2:
            kvar = random.uniform(200, 600) / max(buses, 8)
            kv = level[bus][0] / sqrt(3)
            lines += [
                f"New Capacitor.c{k}_{p} phases=1 bus1={bus}.{p} kv={kv:.4f} kvar={kvar:.1f}" for p in phases[bus]
            ]

    names = list(phases)[1 : 1 + TIE_REACH] if loops else []
    pairs = [(a, b) for k, b in enumerate(names) for a in names[:k] if level[a] == level[b] and (a, b) not in joined]
    ties = [(a, b, shared) for a, b in pairs if (shared := sorted({*phases[a]} & {*phases[b]}))]
    for k, (a, b, shared) in enumerate(random.sample(ties, min(loops, len(ties))), 1):
        lines.append(_line(random, f"tie{k}", a, b, shared, level[a][0], buses))
    return "\n".join([*lines, f"Set VoltageBases=[{PRIMARY_KV} {SECONDARY_KV}]", "CalcVoltageBases", ""])


def _line(random, name, start, end, phases, kv, buses):
    def matrix(own, mutual):
        rows = [[mutual * random.uniform(0.85, 1.15) for _ in range(k)] + [own] for k in range(len(phases))]
        return "[" + " | ".join(" ".join(f"{entry:.4f}" for entry in row) for row in rows) + "]"

    nodes = "".join(f".{phase}" for phase in phases)
    km = random.uniform(4, 16) / max(buses, 8) * (kv / PRIMARY_KV) ** 2
    return (
        f"New Line.{name} phases={len(phases)} bus1={start}{nodes} bus2={end}{nodes} length={km:.4f} "
        f"rmatrix={matrix(random.uniform(0.25, 0.6), 0.1)} xmatrix={matrix(random.uniform(0.6, 0.8), 0.28)} "
        f"cmatrix={matrix(9, -2)}"
    )


def _loads(random, bus, phases, kv, grounded, buses):
    delta = not grounded or (len(phases) > 1 and random.random() < 0.35)
    if len(phases) == 3 and random.random() < 0.3:
        places = [(3, bus, kv)]
    elif delta:
        pairs = [(1, 2), (2, 3), (3, 1)] if len(phases) == 3 else [phases]
        places = [(1, f"{bus}.{a}.{b}", kv) for a, b in random.sample(pairs, random.randint(1, len(pairs)))]
    else:
        places = [(1, f"{bus}.{phase}", kv / sqrt(3)) for phase in phases]
    found = []
    for k, (count, place, rated_kv) in enumerate(places, 1):
        model, kw = random.randint(1, 8), count * random.uniform(300, 1400) / max(buses, 8)
        extra = ""
        if model == 4:
            extra = f" cvrwatts={random.uniform(0.4, 1.4):.2f} cvrvars={random.uniform(1.5, 3.5):.2f}"
        elif model == 8:
            z, i, zq, iq = (round(random.uniform(0, 0.5), 2) for _ in range(4))
            extra = f" zipv=[{z} {i} {1 - z - i:.2f} {zq} {iq} {1 - zq - iq:.2f} 0]"
        found.append(
            f"New Load.{bus}_{k} phases={count} bus1={place} conn={'delta' if delta else 'wye'} kv={rated_kv:.4f} "
            f"kw={kw:.1f} kvar={kw * random.uniform(0.15, 0.55):.1f} model={model}{extra}"
        )
    return found
