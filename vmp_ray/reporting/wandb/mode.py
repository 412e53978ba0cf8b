"""Whether a study is logged online, and why. W&B's own settings decide, and nothing is contacted.

They are read in another process, since W&B keeps the first that a process sees.
"""

import json
import os
import subprocess
import sys
from typing import Any, NamedTuple

from vmp_ray.errors import located, without_secrets

_SECONDS = 120  # to import W&B from a slow disk


class Mode(NamedTuple):
    name: str  # online, offline or disabled
    reason: str
    is_chosen: bool = True  # by the user, and not for want of a key
    environment: dict[str, str] | None = None  # that gives these settings in any other folder

    def __str__(self) -> str:
        return f"W&B: {self.name} ({self.reason})"


def choose_mode(requested: str) -> Mode:
    if requested in ("offline", "disabled"):
        return Mode(requested, "the sweep's wandb.mode says so")
    line = [sys.executable, "-P", "-m", __name__, requested]
    quiet = os.environ | {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    try:
        found = subprocess.run(
            line, env=quiet, capture_output=True, timeout=_SECONDS, start_new_session=True
        )
        return Mode(*json.loads(found.stdout.splitlines()[-1]))
    except (OSError, subprocess.SubprocessError, ValueError, IndexError):
        return Mode("offline", "its settings could not be read", is_chosen=False)


def _from_settings(requested: str) -> Mode:
    from wandb.sdk import wandb_setup
    from wandb.sdk.lib import wbauth

    settings: Any = wandb_setup.singleton().settings
    project = {"WANDB_PROJECT": settings.project} if settings.project else {}
    if requested == "auto" and (settings._offline or settings._noop):
        name = "disabled" if settings._noop else "offline"
        files = " or ".join(map(str, settings.read_system_settings().sources))
        reason = f"{'WANDB_MODE' if 'WANDB_MODE' in os.environ else files} says so"
        return Mode(name, reason, environment=project)
    found = wbauth.authenticate_session(host=settings.base_url, source="vmp-ray", prompt=False)
    if not found:
        reason = f"there is no key for {settings.base_url}; `wandb login` stores one"
        return Mode("offline", reason, is_chosen=False, environment=project)
    token = os.path.abspath(settings.identity_token_file) if settings.identity_token_file else None
    account = {
        "BASE_URL": settings.base_url,
        "ENTITY": settings.entity,
        "API_KEY": settings.api_key,
    }
    environment = {
        f"WANDB_{n}": x for n, x in (account | {"IDENTITY_TOKEN_FILE": token}).items() if x
    }
    return Mode(
        "online", f"you are logged in to {settings.base_url}", environment=environment | project
    )


if __name__ == "__main__":
    try:
        mode = _from_settings(sys.argv[1])
    except Exception as error:
        mode = Mode("offline", without_secrets(located(error, ())[1]), is_chosen=False)
    print(json.dumps(mode))
