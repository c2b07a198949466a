"""A browser tab's side of the conversation."""

import json
import re
from contextlib import contextmanager

from websockets.sync.client import connect

from sixport_daq.results.sweep import NPortSweep
from tests.helpers import running

START = {"do": "start", "start": "2.3 GHz", "stop": "2.6 GHz", "points": 2001, "level": "-3 dBm"}


@contextmanager
def serving(*arguments, **options):
    with running("serve", "--port", 0, *arguments, **options) as process:
        line = process.stderr.readline()
        address = re.search(r"http://\S+", line)
        assert address, line
        yield address[0], process


def tab(address, **options):
    return connect(address.replace("http", "ws") + "live", max_size=None, max_queue=None, proxy=None, **options)


def until(connection, condition):
    while True:
        message = json.loads(connection.recv(60))
        connection.send('{"do": "seen"}')
        if condition(message):
            return message


def type_in(page, selector, text):
    page.fill(selector, text)
    page.press(selector, "Enter")


def load(page, kind, path):
    with page.expect_file_chooser() as chooser:
        page.click(f"#load-{kind}")
    chooser.value.set_files(path)


def cell(page, row, heading):
    return page.locator(f"#markers tr:nth-child({row}) [data-heading='{heading}']")


def download(page, link, folder):
    with page.expect_download() as event:
        page.click(link)
    event.value.save_as(path := folder / event.value.suggested_filename)
    return NPortSweep.read(path)
