//! Batches: a task with `foreach` stands for one item for each combination of its axes' values.
//! Until it is expanded, the rest of the graph sees each of its inputs and outputs as a stand-in: a
//! glob for all that the path may be in any item.

mod axis;
mod definition;
mod item;
mod selector;
mod template;
mod value;

pub use axis::{Axis, AxisSource};
pub use definition::{
    Batch, Collect, CommandTemplate, InputTemplate, OutputTemplate, PathField, PathTemplate,
};
pub use item::Item;
pub use selector::{ItemRef, Selector, SelectorTemplate, split_selector};
pub use template::{Piece, Placeholder, Template};
pub use value::{Value, quoted};
