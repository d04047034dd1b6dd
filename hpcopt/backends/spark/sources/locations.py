"""A location says where a source's files are, and gives each executor local paths to them."""

from __future__ import annotations

import itertools
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from hpcopt.backends.spark.session import spark_failures
from hpcopt.errors import Failure, InputError
from hpcopt.io.files.finding import FoundPath, counting_order, find_files, is_url
from hpcopt.io.text.streams import STANDARD_INPUT
from hpcopt.parallel.communicator import Communicator

MAX_FETCHED_BYTES = 2**31 - 1  # Spark's reader holds a file in one Java array.
_BYTES_WITH_ROWS = 1 << 20  # A smaller first file may have only its header.


def locate(context: Any, source: str) -> SharedFolder | Url:
    return Url(context, source) if is_url(source) else SharedFolder(source)


class SharedFolder:
    """These files lie on a file system that the executors see under the driver's paths."""

    def __init__(self, source: str) -> None:
        is_stream = source == STANDARD_INPUT
        self.paths = [] if is_stream else find_files([os.path.abspath(source)], Communicator())
        if is_stream or not all(map(os.path.isfile, self.paths)):
            raise InputError(f"{source}: Spark's executors cannot read a pipe. Give a file.")
        self.size = sum(map(os.path.getsize, self.paths))

    def partitions(self, context: Any, count: int) -> Any:
        """Return an RDD whose partitions have the entries that `on_executor` needs."""
        return context.parallelize(range(count), count)

    @contextmanager
    def on_driver(self, context: Any) -> Iterator[list[str]]:
        """Provide all paths, of which at least those up to the first row can be read."""
        yield self.paths

    @contextmanager
    def on_executor(self, entries: Iterable[Any]) -> Iterator[list[str]]:
        """Provide all paths, of which at least those in this partition's share can be read."""
        yield self.paths


class Url:
    """These files lie where only Spark can reach them. Its methods are those of `SharedFolder`.

    Spark's reader sends each file to the partitions that have a share of it. They keep a copy
    while they parse it, so every format is read exactly as it is from a folder.
    """

    def __init__(self, context: Any, source: str) -> None:
        self.source = source
        try:
            with spark_failures(source):
                listing = self._files(context).select("path", "length").collect()
                path, file_system = _hadoop_path(context, source)
                named = file_system.makeQualified(path).toString()
        except Failure as error:
            raise InputError(str(error)) from None
        if not listing:
            raise InputError(f"{source}: has no rows.")
        self.named_depth = re.split(r"/[^/]*[*?[{]", named)[0].count("/")
        in_order = sorted(listing, key=lambda file: [*map(counting_order, file.path.split("/"))])
        self.sizes: dict[str, int] = {file.path: file.length for file in in_order}
        self.size = sum(self.sizes.values())
        for url, size in self.sizes.items():
            if size > MAX_FETCHED_BYTES:
                raise InputError(
                    f"{url}: has over 2 GiB, the limit for one file behind a URL. Save it in "
                    "parts, or read it with Spark and call fit_dataframe."
                )

    def partitions(self, context: Any, count: int) -> Any:
        ends = zip(self.sizes.items(), itertools.accumulate(self.sizes.values()), strict=True)
        readers = {
            url: range((end - size) * count // self.size, -(-end * count // self.size))
            for (url, size), end in ends
        }
        with spark_failures(self.source):
            contents = self._files(context).select("path", "content").rdd
            return contents.flatMap(partial(_addressed, readers)).partitionBy(count, int)

    @contextmanager
    def on_driver(self, context: Any) -> Iterator[list[str]]:
        with self._mirror(dict.fromkeys(self.sizes, 0)) as paths, spark_failures(self.source):
            for url, size in self.sizes.items():
                path, file_system = _hadoop_path(context, url)
                copy = context._jvm.java.io.FileOutputStream(str(paths[url]))
                context._jvm.org.apache.hadoop.io.IOUtils.copyBytes(
                    file_system.open(path), copy, 1 << 20, True
                )
                if size >= _BYTES_WITH_ROWS:
                    break
            yield list(paths.values())

    @contextmanager
    def on_executor(self, entries: Iterable[Any]) -> Iterator[list[str]]:
        with self._mirror(self.sizes, os.environ["SPARK_LOCAL_DIRS"].split(",")[0]) as paths:
            for _, (url, content) in entries:
                if len(content) != self.sizes[url]:
                    raise InputError(f"{url}: has changed while it was being read.")
                with open(paths[url], "wb") as copy:
                    copy.write(content)
            yield list(paths.values())

    def _files(self, context: Any) -> Any:
        from pyspark.sql import SparkSession

        reader = SparkSession(context).read.format("binaryFile")
        return reader.option("recursiveFileLookup", "true").load(self.source)

    @contextmanager
    def _mirror(self, sizes: dict[str, int], within: str | None = None) -> Iterator[dict[str, str]]:
        """Provide a local file of the given size for each URL. It is a hole until it is written."""
        paths: dict[str, str] = {}
        with tempfile.TemporaryDirectory(dir=within) as folder:
            for url, size in sizes.items():
                paths[url] = path = FoundPath(os.path.join(folder, url))
                path.url, path.found_folders = url, max(0, url.count("/") - self.named_depth - 1)
                os.makedirs(os.path.dirname(path), exist_ok=True)
                with open(path, "wb") as file:
                    file.truncate(size)
            yield paths


def _hadoop_path(context: Any, url: str) -> tuple[Any, Any]:
    """Return Hadoop's objects for a path and for its file system."""
    path = context._jvm.org.apache.hadoop.fs.Path(url)
    return path, path.getFileSystem(context._jsc.hadoopConfiguration())


def _addressed(readers: dict[str, range], file: Any) -> Iterator[tuple[int, tuple[str, bytes]]]:
    """Yield a file for each partition that reads some of it. One that is new has no reader."""
    return ((number, (file.path, file.content)) for number in readers.get(file.path, ()))
