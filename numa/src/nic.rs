//! Network cards, as sysfs shows them.

use crate::Files;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nic {
    pub name: String,
    /// The node whose PCI root it hangs from, if the firmware says.
    pub node: Option<usize>,
    pub up: bool,
}

/// The directories that may describe an interface's PCI function. A virtio device is a child of its function.
pub(crate) fn device_directories(name: &str) -> [String; 2] {
    ["device", "device/.."].map(|device| format!("/sys/class/net/{name}/{device}"))
}

/// The interfaces that have hardware behind them: no loopback, bridge, bond or veth.
pub(crate) fn discover(files: &Files) -> Vec<Nic> {
    let describe = |name: String| {
        let directories = device_directories(&name);
        let node = directories.iter().find_map(|directory| files.read(format!("{directory}/numa_node")));
        let up = files.read(format!("/sys/class/net/{name}/operstate")).is_some_and(|state| state != "down");
        files.path(&directories[0]).exists().then(|| Nic { name, node: node.and_then(|node| node.parse().ok()), up })
    };
    files.list("/sys/class/net").into_iter().filter_map(describe).collect()
}
