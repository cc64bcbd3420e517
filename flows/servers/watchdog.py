"""A script that ends its parent's other children if the parent is killed, so no server is left running."""

import os
import sys
import time
from contextlib import suppress

import psutil

if __name__ == "__main__":
    parent, children = psutil.Process(int(sys.argv[1])), set[psutil.Process]()
    with suppress(psutil.NoSuchProcess):
        while os.getppid() == parent.pid:
            children = {child for child in {*children, *parent.children()} if child.is_running()}
            time.sleep(0.25)
    for child in children - {psutil.Process()}:
        with suppress(psutil.NoSuchProcess):
            child.terminate()
