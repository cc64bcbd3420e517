"""A script that serves Prefect's API on a loopback port, with no scheduler and no page, for one run."""

import gc
import os
import sys

if __name__ == "__main__":
    gc.disable()  # what the imports make is kept, so looking for garbage only slows them
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=True, final=True)
    gc.freeze()
    gc.enable()
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error", lifespan="on")
    os._exit(0)
