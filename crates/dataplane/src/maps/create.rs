//! Creates BPF maps outside any BPF object.

use libbpf_rs::{MapHandle, MapType};

use crate::error::{Context, Error, Result};

/// Creates a map with a single value of `value_size` bytes.
pub fn create_single_value_map(
    kind: MapType,
    name: &str,
    value_size: u32,
    adjust: impl FnOnce(&mut libbpf_sys::bpf_map_create_opts),
) -> Result<MapHandle> {
    create_map(kind, name, [4, value_size, 1], adjust)
}

/// Creates a map. `adjust` may set flags and other options first.
pub fn create_map(
    kind: MapType,
    name: &str,
    [key_size, value_size, entries]: [u32; 3],
    adjust: impl FnOnce(&mut libbpf_sys::bpf_map_create_opts),
) -> Result<MapHandle> {
    let mut options = libbpf_sys::bpf_map_create_opts {
        sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
        ..Default::default()
    };
    adjust(&mut options);
    match MapHandle::create(kind, Some(name), key_size, value_size, entries, &options) {
        Err(error) if error.kind() == libbpf_rs::ErrorKind::PermissionDenied => {
            Err(Error::BpfForbidden)
        }
        map => map.context("make a map"),
    }
}
