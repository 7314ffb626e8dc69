"""Check an installed jaxcr: its data sets, its report template, its type marker and its command."""

import json
import subprocess
import sys
from pathlib import Path

import jaxcr as cr

package = Path(cr.__file__).parent
assert package.is_relative_to(sys.prefix), package
assert (package / "py.typed").exists()
assert (package / "report" / "page" / "page.html").exists()
for name in cr.datasets.__all__:
    assert getattr(cr.datasets, name)().weight.sum() > 30

command = [Path(sys.executable).with_name("jaxcr"), "fit", package / "data" / "hoel_type2_c4.csv", "--json"]
command += ["--shared", "shape", "--bootstrap", "999"]
found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
assert round(found["params"]["shape"], 6) == 1.93957
print(f"The install in {Path(sys.prefix).name} runs the main job.")
