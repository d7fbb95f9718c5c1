"""A strict second device, whose memory is the host's under another name.

Importing this changes torch for good, so only a process of its own may do it. Each
operation runs on the CPU, after the checks that CUDA would make.
"""

from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_map_only

backend_registration._setup_privateuseone_for_python_backend("simulated")
torch.autograd.set_multithreading_enabled(False)

DEVICE, HOST = torch.device("simulated", 0), torch.device("cpu")
# Copies to the device, and reads for which the host would have to wait.
TRAFFIC = Counter()

aten = torch.ops.aten
ON_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
ONLY_METADATA = ("view", "as_strided", "unfold", "_reshape_alias", "set_", "is_set_to")
WITH_INDICES = ("index", "_index_put_impl_")
WITH_A_VALUE = (*WITH_INDICES, "fill_", "index_fill_", "masked_fill_")
NO_HOST_SCALARS = ("clamp", "addcdiv")
BLOCKING = ("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2")


def blank(device, dtype):
    if device == HOST:
        return torch.empty(0, dtype=dtype, device=HOST)
    return torch._C._acc.create_empty_tensor((0,), dtype)


def point_at(target, source):
    """Make `target` a view of the memory of `source`, whatever their devices."""
    memory = source.untyped_storage()
    renamed = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), target.device, memory.nbytes()
    )
    renamed.owner = memory
    layout = source.storage_offset(), source.shape, source.stride()
    aten.set_.source_Storage_storage_offset.redispatch(
        ON_HOST, target, renamed, *layout
    )
    return target


def seen_on(device, tensor):
    return point_at(blank(device, tensor.dtype), tensor)


class Call:
    """One operation, with the device's tensors that its host views stand for."""

    def __init__(self, op, name):
        self.op, self.name, self.originals = op, name, {}
        self.is_pointwise = torch.Tag.pointwise in op.tags

    def __call__(self, args, kwargs):
        args = [self.lower(value, place) for place, value in enumerate(args)]
        kwargs = {place: self.lower(value, place) for place, value in kwargs.items()}
        TRAFFIC["waits"] += self.name in BLOCKING
        # Python's numbers arrive unwrapped, and need the overload that takes them.
        is_mixed = self.is_pointwise and {int, float, bool} & set(map(type, args))
        result = (self.op.overloadpacket if is_mixed else self.op)(*args, **kwargs)
        return tree_map_only(torch.Tensor, self.lift, result)

    def lower(self, value, place):
        if isinstance(value, list | tuple):
            return [self.lower(item, place) for item in value]
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"{self.op} got a generator of the CPU")
        if not isinstance(value, torch.Tensor):
            return HOST if isinstance(value, torch.device) else value
        is_index = place == 1 and self.name in WITH_INDICES
        if value.device == DEVICE:
            TRAFFIC["waits"] += is_index and value.dtype == torch.bool
            view = seen_on(HOST, value)
            view = view if view.numel() else view.new_empty(view.shape)
            self.originals[id(view)] = value
            return view
        TRAFFIC["uploads"] += is_index
        if not (is_index or (value.ndim == 0 and self.takes_a_scalar(place))):
            raise RuntimeError(f"{self.op} got tensors on two devices")
        return value

    def takes_a_scalar(self, place):
        if place == "out" or (place == 0 and self.name.endswith("_")):
            return False
        is_lenient = self.is_pointwise and self.name.rstrip("_") not in NO_HOST_SCALARS
        return is_lenient or self.name in WITH_A_VALUE

    def lift(self, result):
        original = self.originals.get(id(result))
        if original is None:
            return seen_on(DEVICE, result)
        is_resized = original.shape != result.shape
        return point_at(original, result) if is_resized else original


def copy(source, target, non_blocking=False):
    TRAFFIC["uploads"] += source.device == HOST
    TRAFFIC["waits"] += target.device == HOST
    seen_on(HOST, target).copy_(seen_on(HOST, source))
    return target


def resize(tensor, *args, **kwargs):
    return point_at(tensor, seen_on(HOST, tensor).clone().resize_(*args, **kwargs))


def kernel_for(op, name):
    if name in ONLY_METADATA:
        return lambda *args, **kwargs: op.redispatch(ON_HOST, *args, **kwargs)
    if name == "resize_":
        return resize
    return lambda *args, **kwargs: Call(op, name)(args, kwargs)


def clone_storage(memory, clone=torch.UntypedStorage.clone):
    """For `deepcopy`, which would ask for an allocator."""
    if memory.device == HOST:
        return clone(memory)
    octets = blank(DEVICE, torch.uint8).set_(memory, 0, [memory.nbytes()], [1])
    return octets.clone().untyped_storage()


def register():
    library = torch.library.Library("aten", "IMPL")
    library.impl(aten._copy_from.default, copy, "PrivateUse1")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for qualified in torch._C._dispatch_get_all_op_names():
        if not qualified.startswith("aten::") or not has_kernel(qualified, "CPU"):
            continue
        if not has_kernel(qualified, "CompositeImplicitAutograd"):
            name, overload, *_ = *qualified[6:].split("."), "default"
            op = getattr(getattr(aten, name), overload)
            library.impl(op, kernel_for(op, name), "PrivateUse1")
    torch.UntypedStorage.clone = clone_storage
    return library


# The kernels last as long as this object does.
LIBRARY = register()
