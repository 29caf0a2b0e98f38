"""The device's tab in BLACS. It has no controls; `slmctl` is the front panel."""

from blacs.device_base_class import DeviceTab


class SlmServerTab(DeviceTab):  # type: ignore[misc]
    def initialise_GUI(self) -> None:
        self.supports_smart_programming(True)

    def initialise_workers(self) -> None:
        device = self.settings["connection_table"].find_by_name(self.device_name)
        worker = "slmclient.labscript.blacs_workers.SlmServerWorker"
        self.create_worker("main_worker", worker, dict(device.properties))
        self.primary_worker = "main_worker"
