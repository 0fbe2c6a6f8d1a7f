"""The defaults that the clients and the Django backend share."""

import os

TIMEOUT_S = 5.0
FALL_THROUGH_PER_S = 100


def default_socket() -> str:
    return os.path.join(os.environ.get("FENCELINE_SIDECAR_SOCKET_DIR") or "/run/fenceline", "resp.sock")
