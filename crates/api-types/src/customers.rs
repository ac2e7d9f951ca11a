//! Customers, and their use of their quotas.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A `[[customer]]`.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Customer {
    pub name: String,
    pub prefixes: Vec<String>,
    pub allow_actions: Vec<String>,
    /// The neighbours that name it.
    pub sessions: Vec<CustomerSession>,
    pub rules: CustomerQuota,
    pub blackholes: CustomerQuota,
}

/// A neighbour that is a customer's.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CustomerSession {
    #[schema(value_type = String)]
    pub address: IpAddr,
    /// The BGP state, as in the list of neighbours.
    pub state: String,
}

/// A customer's rules or blackholes, from its tokens and sessions together.
#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
pub struct CustomerQuota {
    /// How many count towards `max`.
    pub used: usize,
    pub max: usize,
    /// How many are held but have no effect, because they are refused or invalid.
    pub refused: usize,
}
