<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="2" y="0" z="0"/>
		<B x="0" y="2" z="0"/>
		<C x="0" y="0" z="2"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="30"/>
		<Particle mass="2"/>
		<Particle mass="25"/>
		<Particle mass="3"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
		<Particle mass="20"/>
	</Particles>
	<Constraints>
		<Constraint d=".15" p1="0" p2="1"/>
		<Constraint d=".15" p1="1" p2="2"/>
		<Constraint d=".15" p1="2" p2="3"/>
		<Constraint d=".15" p1="3" p2="4"/>
	</Constraints>
	<Forces>
		<Force forceGroup="0" name="HarmonicAngleForce" type="HarmonicAngleForce" usesPeriodic="0" version="2">
			<Angles>
				<Angle a="1.95" k="400" p1="0" p2="1" p3="2"/>
				<Angle a="1.95" k="400" p1="1" p2="2" p3="3"/>
				<Angle a="1.95" k="400" p1="2" p2="3" p3="4"/>
			</Angles>
		</Force>
		<Force energy="17.5*(1 - cos(2*b)) + 3*cos(a - 0.5)*cos(b); a = dihedral(p1,p2,p3,p4); b = dihedral(p2,p3,p4,p5)" forceGroup="0" name="CustomCompoundBondForce" particles="5" type="CustomCompoundBondForce" usesPeriodic="0" version="3">
			<PerBondParameters/>
			<GlobalParameters/>
			<EnergyParameterDerivatives/>
			<Bonds>
				<Bond p1="0" p2="1" p3="2" p4="3" p5="4"/>
			</Bonds>
			<Functions/>
		</Force>
	</Forces>
</System>
