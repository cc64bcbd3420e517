"""A script that serves Prefect's API on a loopback port for one run, with no scheduler and no web page."""

import asyncio
import gc
import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path


def create_database() -> None:
    """Create Prefect's database by copying a cached empty one, since its migrations take seconds."""
    import prefect
    from prefect.server.database import provide_database_interface

    database = os.environ["PREFECT_SERVER_DATABASE_CONNECTION_URL"].partition(":///")[2]
    empty = Path(prefect.settings.get_current_settings().home, f"dmfm-empty-{prefect.__version__}.db")
    if empty.exists():
        shutil.copyfile(empty, database)
        return
    asyncio.run(provide_database_interface().create_db())
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("VACUUM INTO ?", [draft := f"{empty}.{os.getpid()}"])
    Path(draft).replace(empty)


if __name__ == "__main__":
    gc.disable()  # what the imports create is kept to the end, so collecting garbage only slows them
    import uvicorn
    from prefect.server.api.server import create_app

    create_database()
    app = create_app(ephemeral=True, final=True)
    gc.freeze()
    gc.enable()
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error", lifespan="on")
    os._exit(0)
