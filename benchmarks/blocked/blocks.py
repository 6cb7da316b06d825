"""solve_blocked against solve on the distance network: time, traffic, and the peak memory of each process."""

import time
from functools import partial
from pathlib import Path

import psutil

import sparselsq as sq
from benchmarks import harness
from sparselsq.cli.benchmark import isolation


def blocked(p, **options):
    return sq.solve_blocked(p.A, p.b, equality=(p.B, p.d), **options)


def prepare(side, blocks):
    def job(p):
        if not blocks:
            return harness.solver(p)().x, 0
        sizes = [0]

        def note(_):
            files = [link.stat() for link in list(Path("/proc/self/fd").iterdir()) if link.is_file()]
            sizes.append(sum(file.st_size for file in files if not file.st_nlink))  # the blocks' file has no name

        return blocked(p, blocks=blocks, progress=note).x, max(sizes)

    job(sq.gallery.distance_network(40))
    return partial(job, sq.gallery.distance_network(side))


def peak():
    return f"{isolation.peak() / 1e6:,.0f}"


def on_cluster(side, blocks):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "memory_limit": None}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster, Client(cluster) as client:
        blocked(sq.gallery.distance_network(40), client=client)
        p = sq.gallery.distance_network(side)
        sent, start = psutil.net_io_counters(pernic=True)["lo"].bytes_sent, time.perf_counter()
        x = blocked(p, blocks=blocks, client=client).x
        seconds, sent = time.perf_counter() - start, psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent
        return x, seconds, sent, f"client with scheduler {peak()}; workers {' and '.join(client.run(peak).values())}"


if __name__ == "__main__":
    given = harness.arguments(__doc__, side=707, blocks=[8, 30])
    harness.heading("Route", "Seconds", "Ratio", "Peak MB", "MB on disk or moved", "Difference from solve")
    whole = isolation.measure(partial(prepare, given.side, 0), 3600, 1e12, 1)
    harness.row("solve", f"{whole.seconds:.1f}", "", f"{whole.peak / 1e6:,.0f}", "", "")
    for blocks in given.blocks:
        ours = isolation.measure(partial(prepare, given.side, blocks), 3600, 1e12, 1)
        memory = f"{ours.peak / 1e6:,.0f} ({ours.peak / whole.peak:.2f})"
        error = f"{harness.error(ours.value[0], whole.value[0]):.0e}"
        times = f"{ours.seconds:.1f}", f"{ours.seconds / whole.seconds:.1f}"
        harness.row(f"{blocks} blocks, here", *times, memory, f"{ours.value[1] / 1e6:,.0f}", error)
    x, seconds, sent, peaks = on_cluster(given.side, given.blocks[0])
    error = f"{harness.error(x, whole.value[0]):.0e}"
    times = f"{seconds:.1f}", f"{seconds / whole.seconds:.1f}"
    harness.row(f"{given.blocks[0]} blocks, 2 workers", *times, peaks, f"{sent / 1e6:,.0f}", error)
