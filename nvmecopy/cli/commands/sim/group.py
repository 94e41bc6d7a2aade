"""The `sim` group."""

from nvmecopy.cli.framework.group import Group

sim = Group(
    "sim",
    help="Create, inspect, disturb and serve simulated devices.",
    sections={
        "Commands": {
            "create": "sim.image:create",
            "show": "sim.image:show",
            "fault": "sim.fault:fault",
            "ana": "sim.ana:ana",
            "reset": "sim.image:reset",
            "serve": "sim.serve:serve",
        }
    },
    examples=["nvmecopy sim create lab.img", "nvmecopy copy sim:lab.img --range 0+8 --sdlba 5000"],
)
