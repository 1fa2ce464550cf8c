"""What pip would install, on each platform."""

from configparser import ConfigParser
from pathlib import Path

import pytest
from packaging.requirements import Requirement

SOURCES_OF_IPOPT = {"cyipopt-wheels", "casadi", "cyipopt"}


def read_requirements():
    setup = ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    requirements = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    return {requirement.name: requirement for requirement in requirements}


@pytest.mark.parametrize("python", ["3.11", "3.13", "3.14", "3.15"])
@pytest.mark.parametrize(
    ("system", "machine", "up_to_3_13", "from_3_14"),
    [
        ("linux", "x86_64", "cyipopt-wheels", "casadi"),
        ("linux", "aarch64", "cyipopt-wheels", "casadi"),
        ("darwin", "arm64", "cyipopt-wheels", "casadi"),
        ("win32", "AMD64", "cyipopt-wheels", "casadi"),
        ("darwin", "x86_64", "casadi", "casadi"),
        ("linux", "ppc64le", "cyipopt", "cyipopt"),
        ("win32", "ARM64", "cyipopt", "cyipopt"),
        ("freebsd14", "amd64", "cyipopt", "cyipopt"),
    ],
)
def test_each_platform_gets_one_ipopt_and_a_wheel_if_there_is_one(python, system, machine, up_to_3_13, from_3_14):
    platform = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    requirements = read_requirements()
    installed = [name for name in SOURCES_OF_IPOPT if requirements[name].marker.evaluate(platform)]
    assert installed == [up_to_3_13 if python in ("3.11", "3.13") else from_3_14]


@pytest.mark.parametrize(
    ("name", "unfit", "oldest"),
    [
        ("qdldl", "0.1.7.post0", "0.1.7.post1"),  # crashes under NumPy 2
        ("cyipopt", "1.4.1", "1.5.0"),  # cannot be imported under NumPy 2
        ("scipy", "1.12.0", "1.13.0"),  # is built for NumPy 1 only
        ("threadpoolctl", "3.4.0", "3.5.0"),  # does not find the BLAS of NumPy 2
        ("casadi", "3.7.2", "3.8.0"),  # its Ipopt cannot tell its version
    ],
)
def test_a_release_that_does_not_work_is_excluded(name, unfit, oldest):
    allowed = read_requirements()[name].specifier
    assert unfit not in allowed and oldest in allowed
