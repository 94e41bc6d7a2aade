"""The `sim` group."""

from nvmecopy.cli.main import Group

sim = Group(
    "sim",
    help="Create, inspect, disturb and serve simulated devices.",
    sections={
        "Commands": {
            "create": "sim_image:create",
            "show": "sim_image:show",
            "fault": "sim_fault:fault",
            "reset": "sim_image:reset",
            "serve": "sim_serve:serve",
        }
    },
    examples=["nvmecopy sim create lab.img", "nvmecopy copy sim:lab.img --range 0+8 --sdlba 5000"],
)
