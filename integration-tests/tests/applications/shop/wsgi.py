import os

from django.core.wsgi import get_wsgi_application

application = get_wsgi_application()

if "SNAPSHOTS" in os.environ:
    import checker  # noqa: F401
