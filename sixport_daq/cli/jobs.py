"""The commands by job, each with an example, as the help shows them."""

_BENCH, _BAND = "--bench bench.toml", "--start 2.2GHz --stop 2.7GHz"
_LIVE = f"{_BENCH} --cal today.cal"

JOBS = {
    "Set up a bench": {
        "demo": "--student logs",
        "init": "lab",
        "check": f"{_BENCH} -o settings.toml",
        "emulate": "-o emulated.toml",
        "firmware": "sketches",
        "junction": "ring li-bosisio -o junctions.png",
        "bug-report": f"{_BENCH} -o report.txt",
    },
    "Calibrate": {
        "calibrate": f"{_BENCH} --kit kit.toml {_BAND} --points 21 -o today.cal",
        "verify": f"100ohm {_LIVE}",
        "show": "today.cal",
        "characterise": f"--bench switched.toml --kit kit.toml {_BAND} -o switch-kit.toml",
    },
    "Measure Γ, a two-port, or power": {
        "measure": f"2.4GHz {_LIVE}",
        "sweep": f"{_LIVE} -o antenna.s1p",
        "solve": "logs/antenna.txt --cal first.cal",
        "monitor": f"2.4GHz {_LIVE} --count 10 -o log.csv",
        "pulses": "scope.npy --rate 1MHz --frequency 2.45GHz --cal today.cal",
        "plot": "antenna.s1p",
        "serve": "--bench sim",
    },
    "Tune an antenna, or use a sensor": {
        "match": "antenna.s1p --frequency 2.36GHz --plot matching.png",
        "faults": "feeder.s1p --velocity-factor 0.66 --plot faults.png",
        "resonance": "cavity.csv --plot resonance.png",
        "permittivity": "sample.csv --standard short=short.csv --standard air=air.csv --standard water=water.csv "
        "--temperature 25degC",
        "scan": "--bench sim --x 0mm:10mm:11 --y 3mm --start 2.41GHz --stop 2.48GHz --points 8 -o track.csv",
    },
    "Keep a lab's records": {
        "report": "antenna.s1p --limits limits.toml --serial A-017 -o A-017.html",
        "compare": "may.cal june.cal --plot moved.png",
        "batch": f"{_LIVE} --limits limits.toml --serials SN01..SN20 -o lot",
    },
    "Radar and radio": {
        "capture": f"2.4GHz {_BENCH} --count 1000 -o capture.csv",
        "iq": "capture.csv --cal today.cal -o signal.sigmf-meta",
        "radar": "target.csv --plot moved.png",
        "distance": "plate.s1p --reflection-phase 180",
        "demodulate": "capture.csv --modulation 16qam --symbol-rate 1MHz --rolloff 0.35 -o symbols.csv",
        "modulate": "waveform.csv --characteristic characteristic.csv -o controls.csv",
    },
}
EXAMPLES = {name: f"sixport {name} {rest}" for commands in JOBS.values() for name, rest in commands.items()}
