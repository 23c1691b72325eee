"""Write the files of a new format version: `python -m tests.saved.write`, from the root.

They stand for users' files, so they are never written again. A new format gets a new folder.
"""

import json
from pathlib import Path

import gpflow_vf as vf
from gpflow_vf._storage.archive import VERSION
from tests import showcase

if __name__ == "__main__":
    folder = Path(__file__).with_name(f"v{VERSION}")
    if folder.exists():
        raise SystemExit("These files are frozen. Make load read them as they are.")
    expected = {}
    models = {name: showcase.build(name) for name in showcase.BUILDERS}
    for name, model in (models | {"fields": showcase.fields.showcase()}).items():
        vf.save(model, folder / f"{name}.vf")
        expected[name] = showcase.readings(model)
        expected[name].pop("log_prior_density", None)  # default priors belong to the release
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
