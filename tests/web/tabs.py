"""A browser tab's side of the conversation."""

import json

from websockets.sync.client import connect

from sixport_daq.results.two_port_sweep import read_either

START = {"do": "start", "start": "2.3 GHz", "stop": "2.6 GHz", "points": 2001, "level": "-3 dBm"}


def tab(address, **options):
    return connect(address.replace("http", "ws") + "live", max_size=None, max_queue=None, proxy=None, **options)


def until(connection, condition):
    while True:
        message = json.loads(connection.recv(60))
        connection.send('{"do": "seen"}')
        if condition(message):
            return message


def download(page, link, folder):
    with page.expect_download() as event:
        page.click(link)
    event.value.save_as(path := folder / event.value.suggested_filename)
    return read_either(path)
