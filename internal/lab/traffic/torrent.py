"""One side of a torrent over uTP. The lab runs it in a namespace of its own making.

The argument is a JSON object. Once every session listens, it prints their ports. Then
it prints its totals, again and again. Each of these is a JSON object on a line.
"""
import hashlib
import json
import os
import sys
import time

import libtorrent as lt

PIECE_BYTES = 256 << 10  # the usual size in a torrent of some hundred megabytes
REPORT_SECONDS = 0.05  # twice in each interval of the lab's series


def describe(size):
    """Returns a private torrent of zeros, which a sparse file holds in no space."""
    piece = hashlib.sha1(bytes(PIECE_BYTES)).digest()
    info = {"name": "zeros", "length": size, "piece length": PIECE_BYTES, "pieces": piece * (size // PIECE_BYTES), "private": 1}
    return lt.torrent_info(lt.bdecode(lt.bencode({"info": info})))


def open_session(side, endpoint):
    """Returns a session that speaks only uTP, and looks for no peers by itself."""
    return lt.session({
        "listen_interfaces": endpoint,
        "enable_dht": False, "dht_bootstrap_nodes": "", "enable_lsd": False, "enable_upnp": False, "enable_natpmp": False,
        "enable_incoming_tcp": False, "enable_outgoing_tcp": False,
        "allow_multiple_connections_per_ip": True, "unchoke_slots_limit": -1,
        "peer_tos": side["dscp"] << 2,
        "aio_threads": 1,  # a side may have dozens of sessions
    }, 0)  # no plugins, so no exchange of peers


def join(session, side, directory):
    os.makedirs(directory)
    params = lt.add_torrent_params()
    params.ti, params.save_path = describe(side["size"]), directory
    params.flags &= ~(lt.torrent_flags.paused | lt.torrent_flags.auto_managed)
    if side["seeds"]:
        with open(os.path.join(directory, "zeros"), "wb") as file:
            file.truncate(side["size"])
        params.flags |= lt.torrent_flags.seed_mode
    return session.add_torrent(params)


def main(side):
    sessions = [open_session(side, endpoint) for endpoint in side["listen"]]
    torrents = [join(session, side, os.path.join(side["directory"], str(i))) for i, session in enumerate(sessions)]
    ports = [session.listen_port() for session in sessions]
    if 0 in ports:
        sys.exit("libtorrent cannot listen on " + side["listen"][ports.index(0)])
    print(json.dumps({"ports": ports}), flush=True)
    for port in side["peer_ports"]:
        torrents[0].connect_peer((side["peer_address"], port))
    while True:
        states = [torrent.status(0) for torrent in torrents]
        for state in states:
            if state.errc.value():
                sys.exit("libtorrent: " + state.errc.message())
        print(json.dumps({
            "received": sum(state.total_payload_download - state.total_redundant_bytes for state in states),
            "corrupt": sum(state.total_failed_bytes for state in states),
        }), flush=True)
        time.sleep(REPORT_SECONDS)


main(json.loads(sys.argv[1]))
