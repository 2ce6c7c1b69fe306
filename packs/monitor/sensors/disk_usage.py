import shutil


def poll_sensor(config):
    for path in config["paths"]:
        try:
            usage = shutil.disk_usage(path)
        except OSError as error:
            print(f"Skipping {path}: {error}")
            continue
        # As df counts: the blocks kept for root are neither used nor free.
        percent = round(100 * usage.used / max(1, usage.used + usage.free), 1)
        if percent >= config["percent"]:
            yield {"path": path, "used_percent": percent, "free_bytes": usage.free}
