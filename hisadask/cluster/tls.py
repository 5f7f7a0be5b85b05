"""Certificates for a cluster."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

from distributed import Security

from hisadask.cluster.definition import Definition
from hisadask.errors import HisaError


def security_of(definition: Definition, stack: ExitStack) -> Security | None:
    """The named certificates, or temporary ones in a private folder of the working directory."""
    tls = definition.tls
    if tls is None:
        return None
    if tls.cert:
        ca_file, cert, key = (
            os.path.abspath(os.path.expanduser(str(each))) for each in (tls.ca_file, tls.cert, tls.key)
        )
    else:
        try:
            made = Security.temporary()
        except ImportError:
            raise HisaError("temporary TLS certificates need the cryptography package, in hisadask[cluster]") from None
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".hisadask-tls-", dir=os.getcwd()))
        ca_file, cert, key = f"{folder}/cert.pem", f"{folder}/cert.pem", f"{folder}/key.pem"
        Path(cert).write_text(made.tls_worker_cert)
        Path(key).write_text(made.tls_worker_key)
    roles = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=ca_file, **roles)
