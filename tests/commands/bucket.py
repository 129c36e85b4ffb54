"""As much of Google Cloud Storage's JSON API as gcsfs and TensorStore use, on loopback."""

import base64
import email
import hashlib
import http.server
import itertools
import json
import re
import threading
import urllib.parse


class Bucket(http.server.ThreadingHTTPServer):
    """The bucket `gs://lab`. `objects` holds each name's content and generation."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.objects, self.uploads, self.is_read_only = {}, {}, False
        self.lock, self.generations = threading.Lock(), itertools.count(1)

    def environment(self):
        """Points every client here, and settles its credentials so that none looks for any elsewhere."""
        return {
            "STORAGE_EMULATOR_HOST": f"http://{self.address}",
            "TENSORSTORE_GCS_HTTP_URL": f"http://{self.address}",
            "GOOGLE_AUTH_TOKEN_FOR_TESTING": "none",
            "GOOGLE_APPLICATION_CREDENTIALS": "no-such-file",
            "FSSPEC_GCS": json.dumps({"token": "anon", "project": "none"}),
            "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
            "no_proxy": "127.0.0.1",
            **{f"GCE_METADATA_{part}": self.address for part in ("ROOT", "HOST", "IP")},
        }

    def describe(self, name):
        content, generation = self.objects[name]
        return {
            "kind": "storage#object",
            "bucket": "lab",
            "name": name,
            "size": str(len(content)),
            "generation": str(generation),
            "metageneration": "1",
            "md5Hash": base64.b64encode(hashlib.md5(content).digest()).decode(),
            **dict.fromkeys(("timeCreated", "updated"), "2024-01-01T00:00:00.000Z"),
        }

    def listing(self, query):
        prefix, delimiter = query.get("prefix", ""), query.get("delimiter")
        first, last = query.get("startOffset", ""), query.get("endOffset", "\U0010ffff")
        names = [name for name in sorted(self.objects) if name.startswith(prefix) and first <= name < last]
        deep = [name for name in names if delimiter and delimiter in name[len(prefix) :]]
        folders = {name[: name.index(delimiter, len(prefix)) + 1] for name in deep}
        items = [self.describe(name) for name in names if name not in deep]
        return {"kind": "storage#objects", "items": items, "prefixes": sorted(folders)}


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.lock:
            status, content, headers = self.route(self.command, self.path, body)
        if isinstance(content, dict):
            content, headers = json.dumps(content).encode(), {"Content-Type": "application/json"}
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def route(self, method, address, body):
        url, bucket = urllib.parse.urlsplit(address), self.server
        query = dict(urllib.parse.parse_qsl(url.query))
        if url.path.startswith("/batch/"):
            return self.delete_all(body)
        if url.path.startswith("/upload/"):
            return _error(403) if bucket.is_read_only else self.upload(query, body)
        place = re.fullmatch(r"(?:/download)?/storage/v1/b/lab(/o)?/?(.*)", url.path)
        if place and not place[2]:
            return 200, bucket.listing(query) if place[1] else {"kind": "storage#bucket", "name": "lab"}, {}
        name = urllib.parse.unquote(place[2]) if place else None
        if name not in bucket.objects:
            return _error(404)
        content, generation = bucket.objects[name]
        if int(query.get("ifGenerationMatch", generation)) != generation:
            return _error(412)
        if int(query.get("ifGenerationNotMatch", -1)) == generation:
            return 304, b"", {}
        if method == "DELETE":
            del bucket.objects[name]
            return 204, b"", {}
        if query.get("alt") != "media":
            return 200, bucket.describe(name), {}
        headers = {"x-goog-generation": generation}
        if not (wanted := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))):
            return 200, content, headers
        start, stop = int(wanted[1]), min(int(wanted[2] or len(content)) + 1, len(content))
        return (
            206,
            content[start:stop],
            headers | {"Content-Range": f"bytes {start}-{stop - 1}/{len(content)}"},
        )

    def upload(self, query, body):
        bucket, name = self.server, query.get("name")
        if "upload_id" in query:
            name, earlier = bucket.uploads[query["upload_id"]]
            body = earlier + body
            if self.headers["Content-Range"].endswith("/*"):
                bucket.uploads[query["upload_id"]] = name, body
                return 308, b"", {"Range": f"bytes=0-{len(body) - 1}"}
        elif query["uploadType"] == "resumable":
            number = str(next(bucket.generations))
            bucket.uploads[number] = name or json.loads(body)["name"], b""
            return 200, b"", {"Location": f"http://{bucket.address}/upload/?upload_id={number}"}
        elif query["uploadType"] == "multipart":
            head = f"Content-Type: {self.headers['Content-Type']}\n\n".encode()
            about, body = (
                p.get_payload(decode=True) for p in email.message_from_bytes(head + body).get_payload()
            )
            name = json.loads(about)["name"]
        generation = bucket.objects.get(name, (b"", 0))[1]
        if int(query.get("ifGenerationMatch", generation)) != generation:
            return _error(412)
        bucket.objects[name] = body, next(bucket.generations)
        return 200, bucket.describe(name), {}

    def delete_all(self, body):
        statuses = [self.route("DELETE", path, b"")[0] for path in re.findall(r"DELETE (\S+)", body.decode())]
        parts = "".join(f"--part\r\n\r\nHTTP/1.1 {status} Done\r\n\r\n" for status in statuses)
        return 200, f"{parts}--part--".encode(), {"Content-Type": "multipart/mixed; boundary=part"}


def _error(status):
    return status, {"error": {"code": status, "message": http.HTTPStatus(status).phrase}}, {}
